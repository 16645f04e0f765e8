// Compiles one generic tile kernel for every instruction set.
#pragma once

#include <cstdint>

#include "tile.hpp"

namespace tnsp {

// A Move has `template <int vector_bytes> static void copy(tile, source, target)`, inlined.
template <class Move>
struct Compiled {
    static void baseline(const Tile& tile, const char* source, char* target) {
        Move::template copy<16>(tile, source, target);
    }
#if defined(__x86_64__)
    TNSP_AVX2 static void avx2(const Tile& tile, const char* source, char* target) {
        Move::template copy<32>(tile, source, target);
    }
    TNSP_AVX512 static void avx512(const Tile& tile, const char* source, char* target) {
        Move::template copy<64>(tile, source, target);
    }
#endif
};

template <class Move>
Tile::Kernel compiled_for([[maybe_unused]] InstructionSet instructions) {
#if defined(__x86_64__)
    if (instructions.vector_bytes == 64) return Compiled<Move>::avx512;
    if (instructions.vector_bytes == 32) return Compiled<Move>::avx2;
#endif
    return Compiled<Move>::baseline;
}

// A vector that may sit at any address and alias any data.
template <class Lane, int bytes>
struct Unaligned {
    typedef Lane Vector __attribute__((vector_size(bytes), aligned(1), may_alias));
};

// Asks for the line that a forward walk reaches next: stores that miss the cache wait in turn,
// while prefetches overlap. The address is an integer because it may lie past the array.
TNSP_INLINE void prefetch_for_writing(const char* current) {
    const std::uintptr_t next =
        reinterpret_cast<std::uintptr_t>(current) + 2 * cache_line_bytes - 1;
    __builtin_prefetch(reinterpret_cast<const void*>(next), 1);
}

}  // namespace tnsp
