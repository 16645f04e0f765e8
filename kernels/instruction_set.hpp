// Vector instructions, chosen at run time so that one binary serves every processor.
#pragma once

#include <vector>

#if defined(__x86_64__)
#define TNSP_AVX2 __attribute__((target("avx2,fma")))
#define TNSP_AVX512 __attribute__((target("avx512f,avx512vl,avx512bw,avx512dq")))
#endif

// Generic code takes on the instruction set of the function it is inlined into.
#define TNSP_INLINE inline __attribute__((always_inline))

namespace tnsp {

// Memory in units of this suits the widest vector.
struct alignas(64) CacheLine {
    char bytes[64];
};

template <int lanes>
struct Doubles {
    typedef double Vector __attribute__((vector_size(8 * lanes), may_alias));
};

struct InstructionSet {
    const char* name;
    int vector_bytes;
};

// Best first.
inline const std::vector<InstructionSet>& supported_instruction_sets() {
    static const std::vector<InstructionSet> supported = [] {
        std::vector<InstructionSet> sets;
#if defined(__x86_64__)
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
            __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq")) {
            sets.push_back({"avx512", 64});
        }
        if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
            sets.push_back({"avx2", 32});
        }
#endif
        sets.push_back({"baseline", 16});
        return sets;
    }();
    return supported;
}

}  // namespace tnsp
