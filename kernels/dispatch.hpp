// Compiles one generic kernel for every instruction set.
#pragma once

#include <cstdint>

#include "tile.hpp"

namespace tnsp {

// A Kernel has `template <int vector_bytes> static Result run(arguments)`, inlined.
template <class Kernel, class Function = decltype(Kernel::template run<16>)>
struct Compiled;

template <class Kernel, class Result, class... Arguments>
struct Compiled<Kernel, Result(Arguments...)> {
    static Result baseline(Arguments... arguments) {
        return Kernel::template run<16>(arguments...);
    }
#if defined(__x86_64__)
    TNSP_AVX2 static Result avx2(Arguments... arguments) {
        return Kernel::template run<32>(arguments...);
    }
    TNSP_AVX512 static Result avx512(Arguments... arguments) {
        return Kernel::template run<64>(arguments...);
    }
#endif
};

template <class Kernel>
auto compiled_for([[maybe_unused]] InstructionSet instructions) {
#if defined(__x86_64__)
    if (instructions.vector_bytes == 64) return Compiled<Kernel>::avx512;
    if (instructions.vector_bytes == 32) return Compiled<Kernel>::avx2;
#endif
    return Compiled<Kernel>::baseline;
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
