// Tile kernels that write the target one contiguous stretch at a time.
#include <cstdint>
#include <cstring>

#include "dispatch.hpp"

namespace tnsp {
namespace {

// About what one core can have in flight.
constexpr Index prefetch_bytes = 2048;
// From here on the C library's copy repays its start-up.
constexpr Index library_copy_bytes = 4096;

template <int bytes, int vector_bytes>
TNSP_INLINE void move(const char* source, char* target) {
    constexpr int step = std::min(bytes, vector_bytes);
    using Chunk = typename Unaligned<char, step>::Vector;
#pragma GCC unroll 4
    for (int done = 0; done < bytes; done += step) {
        *reinterpret_cast<Chunk*>(target + done) = *reinterpret_cast<const Chunk*>(source + done);
    }
}

template <int bytes>
struct ExactRun {
    template <int vector_bytes>
    static TNSP_INLINE void copy(const char* source, char* target, Index) {
        move<bytes, vector_bytes>(source, target);
    }
};

// Between one and two chunks long: two moves that overlap.
template <int chunk>
struct ShortRun {
    template <int vector_bytes>
    static TNSP_INLINE void copy(const char* source, char* target, Index bytes) {
        move<chunk, vector_bytes>(source, target);
        move<chunk, vector_bytes>(source + bytes - chunk, target + bytes - chunk);
    }
};

TNSP_INLINE Index bytes_to_next_line(const char* address) {
    return -reinterpret_cast<std::uintptr_t>(address) % cache_line_bytes;
}

struct LongRun {
    template <int vector_bytes>
    static TNSP_INLINE void copy(const char* source, char* target, Index bytes) {
        constexpr Index line = cache_line_bytes;
        if (bytes >= library_copy_bytes) {
            std::memcpy(target, source, bytes);
            return;
        }
        // A store across two cache lines costs double, so only the first and last may do that.
        move<line, vector_bytes>(source, target);
        for (Index done = bytes_to_next_line(target + 1) + 1; done < bytes - line; done += line) {
            move<line, vector_bytes>(source + done, target + done);
        }
        move<line, vector_bytes>(source + bytes - line, target + bytes - line);
    }
};

template <class Run>
struct Runs {
    template <int vector_bytes>
    static TNSP_INLINE void run(const Tile& tile, const char* source, char* target) {
        const Index bytes = tile.run_bytes;
        for (const Offset outer : tile.outer) {
            const char* from = source + outer.source;
            char* to = target + outer.target;
            for (const Offset inner : tile.inner) {
                Run::template copy<vector_bytes>(from + inner.source, to + inner.target, bytes);
            }
        }
    }
};

// The hardware prefetcher cannot guess where the next run starts.
struct PrefetchedRuns {
    template <int vector_bytes>
    static TNSP_INLINE void run(const Tile& tile, const char* source, char* target) {
        constexpr Index line = cache_line_bytes;
        const Offset* runs = tile.inner.data();
        const Index count = tile.inner.size(), bytes = tile.run_bytes;
        const Index ahead = (prefetch_bytes + bytes - 1) / bytes;
        for (Index run = 0; run < count; ++run) {
            const char* from = source + runs[run].source;
            const char* later = source + runs[std::min(run + ahead, count - 1)].source;
            char* to = target + runs[run].target;
            for (Index done = 0; done < bytes - line; done += line) {
                __builtin_prefetch(later + done, 0, 2);
                move<line, vector_bytes>(from + done, to + done);
            }
            __builtin_prefetch(later + bytes - line, 0, 2);
            __builtin_prefetch(later + bytes - 1, 0, 2);
            move<line, vector_bytes>(from + bytes - line, to + bytes - line);
        }
    }
};

template <int item_bytes>
struct Lines {
    static TNSP_INLINE void gather(const char* __restrict source, Index stride,
                                   char* __restrict target, Index size) {
#pragma GCC unroll 4
        for (Index i = 0; i < size; ++i) {
            std::memcpy(target + i * item_bytes, source + i * stride, item_bytes);
        }
    }

    template <int vector_bytes>
    static TNSP_INLINE void run(const Tile& tile, const char* source, char* target) {
        const Index size = tile.line.size, stride = tile.line.source_stride;
        for (const Offset outer : tile.outer) {
            for (const Offset inner : tile.inner) {
                const char* from = source + outer.source + inner.source;
                char* to = target + outer.target + inner.target;
                // As constants, a broadcast and a reversal vectorise.
                if (stride == 0) gather(from, 0, to, size);
                else if (stride == -item_bytes) gather(from, -item_bytes, to, size);
                else gather(from, stride, to, size);
            }
        }
    }
};

template <int chunk = cache_line_bytes>
Tile::Kernel short_run_kernel(Index run_bytes, InstructionSet instructions) {
    if constexpr (chunk > 1) {
        if (run_bytes < chunk) return short_run_kernel<chunk / 2>(run_bytes, instructions);
        if (run_bytes > chunk) return compiled_for<Runs<ShortRun<chunk>>>(instructions);
    }
    return compiled_for<Runs<ExactRun<chunk>>>(instructions);
}

}  // namespace

Tile::Kernel run_kernel(Index run_bytes, Traffic traffic, InstructionSet instructions) {
    if (run_bytes <= 2 * cache_line_bytes) return short_run_kernel(run_bytes, instructions);
    if (traffic == Traffic::from_memory && run_bytes < library_copy_bytes) {
        return compiled_for<PrefetchedRuns>(instructions);
    }
    return compiled_for<Runs<LongRun>>(instructions);
}

Tile::Kernel line_kernel(Index item_bytes, InstructionSet instructions) {
    switch (item_bytes) {
        case 1: return compiled_for<Lines<1>>(instructions);
        case 4: return compiled_for<Lines<4>>(instructions);
        case 8: return compiled_for<Lines<8>>(instructions);
        default: return compiled_for<Lines<16>>(instructions);
    }
}

}  // namespace tnsp
