// Vector instructions, chosen at run time so that one binary serves every processor.
#pragma once

#include <vector>

#if defined(__x86_64__)
#define TNSP_AVX2 __attribute__((target("avx2")))
#define TNSP_AVX512 __attribute__((target("avx512f,avx512vl,avx512bw,avx512dq")))
#endif

// Generic code takes on the instruction set of the function it is inlined into.
#define TNSP_INLINE inline __attribute__((always_inline))

namespace tnsp {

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
        if (__builtin_cpu_supports("avx2")) sets.push_back({"avx2", 32});
#endif
        sets.push_back({"baseline", 16});
        return sets;
    }();
    return supported;
}

}  // namespace tnsp
