// Tile kernels that transpose squares in registers.
#include <cstdint>
#include <type_traits>
#include <utility>

#include "dispatch.hpp"

namespace tnsp {
namespace {

template <int item_bytes, int width>
struct Transpose {
    using Lane = std::conditional_t<item_bytes == 1, std::uint8_t,
                                    std::conditional_t<item_bytes == 4, float, double>>;
    using Row = typename Unaligned<Lane, item_bytes * width>::Vector;

    static constexpr int lanes_per_item = item_bytes / sizeof(Lane);
    static constexpr int lanes = width * lanes_per_item;
    // Shuffles are cheapest inside 16-byte blocks, so those are transposed first, then swapped.
    static constexpr int block = std::min(width, 16 / item_bytes);

    // Interleaves the lower or upper halves of two rows' blocks.
    struct Zip {
        static constexpr int pick(int item, int half) {
            return item % 2 * width + item / block * block + half * block / 2 + item % block / 2;
        }
    };

    // Interleaves the even or odd groups of `span` items of two rows.
    template <int span>
    struct Swap {
        static constexpr int pick(int item, int half) {
            return item / span % 2 * (width - span) + item + half * span;
        }
    };

    template <class Pattern, int half, int... lane>
    static TNSP_INLINE void shuffle(Row& out, const Row& a, const Row& b,
                                    std::integer_sequence<int, lane...>) {
#define TNSP_PICKS \
    (Pattern::pick(lane / lanes_per_item, half) * lanes_per_item + lane % lanes_per_item)...
#if defined(__clang__)
        out = __builtin_shufflevector(a, b, TNSP_PICKS);
#else
        out = __builtin_shuffle(a, b, decltype(a == b){TNSP_PICKS});
#endif
#undef TNSP_PICKS
    }

    template <int span = 1>
    static TNSP_INLINE void transpose(Row* out, const Row* rows) {
        constexpr std::make_integer_sequence<int, lanes> each_lane;
#pragma GCC unroll 8
        for (int pair = 0; pair < width / 2; ++pair) {
            if constexpr (span < block) {
                const int row = pair / (block / 2) * block + pair % (block / 2);
                shuffle<Zip, 0>(out[2 * pair], rows[row], rows[row + block / 2], each_lane);
                shuffle<Zip, 1>(out[2 * pair + 1], rows[row], rows[row + block / 2], each_lane);
            } else {
                const int row = pair / span * 2 * span + pair % span;
                shuffle<Swap<span>, 0>(out[row], rows[row], rows[row + span], each_lane);
                shuffle<Swap<span>, 1>(out[row + span], rows[row], rows[row + span], each_lane);
            }
        }
        if constexpr (2 * span < width) {
            Row partial[width];
#pragma GCC unroll 8
            for (int row = 0; row < width; ++row) partial[row] = out[row];
            transpose<2 * span>(out, partial);
        }
    }

    static TNSP_INLINE void copy_square(const char* source, const Offset* reads, char* target,
                                        const Offset* writes) {
        Row rows[width], columns[width];
#pragma GCC unroll 8
        for (int i = 0; i < width; ++i) {
            rows[i] = *reinterpret_cast<const Row*>(source + reads[i].source);
        }
        transpose(columns, rows);
#pragma GCC unroll 8
        for (int i = 0; i < width; ++i) {
            char* row = target + writes[i].target;
            // Narrow rows would ask for the same line too often.
            if constexpr (2 * sizeof(Row) >= cache_line_bytes) prefetch_for_writing(row);
            *reinterpret_cast<Row*>(row) = columns[i];
        }
    }

    template <int vector_bytes>
    static TNSP_INLINE void run(const Tile& tile, const char* source, char* target) {
        if constexpr (width <= widest_transpose(item_bytes, vector_bytes)) {
            const Offset *__restrict along_source = tile.along_source.data(),
                         *__restrict along_target = tile.along_target.data(),
                         *inner = tile.inner.data();
            const Index columns = tile.along_source.size(), rows = tile.along_target.size(),
                        repeats = tile.inner.size();
            for (const Offset outer : tile.outer) {
                for (Index next_column = 0; next_column < columns; next_column += width) {
                    // The last square steps back over its neighbour, so edges need no scalar code.
                    const Index column = std::min(next_column, columns - width);
                    Offset writes[width], reads[width];
#pragma GCC unroll 8
                    for (int i = 0; i < width; ++i)
                        writes[i].target = along_source[column + i].target;
                    for (Index next_row = 0; next_row < rows; next_row += width) {
                        const Index row = std::min(next_row, rows - width);
                        const char* from = source + outer.source + column * item_bytes;
                        char* to = target + outer.target + row * item_bytes;
                        if (repeats == 1) {
                            copy_square(from, along_target + row, to, writes);
                            continue;
                        }
#pragma GCC unroll 8
                        for (int i = 0; i < width; ++i)
                            reads[i].source = along_target[row + i].source;
                        for (Index i = 0; i < repeats; ++i) {
                            copy_square(from + inner[i].source, reads, to + inner[i].target,
                                        writes);
                        }
                    }
                }
            }
        }
    }
};

template <int item_bytes, int widest = widest_transpose(item_bytes, 64)>
Tile::Kernel kernel_of_width(Index width, InstructionSet instructions) {
    if constexpr (widest > 2) {
        if (width < widest) return kernel_of_width<item_bytes, widest / 2>(width, instructions);
    }
    return compiled_for<Transpose<item_bytes, widest>>(instructions);
}

}  // namespace

Tile::Kernel transpose_kernel(Index item_bytes, Index width, InstructionSet instructions) {
    switch (item_bytes) {
        case 1: return kernel_of_width<1>(width, instructions);
        case 4: return kernel_of_width<4>(width, instructions);
        case 8: return kernel_of_width<8>(width, instructions);
        default: return kernel_of_width<16>(width, instructions);
    }
}

}  // namespace tnsp
