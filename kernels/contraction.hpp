// result[batch, row, column] = Σ left[batch, row, inner] · right[batch, inner, column], where each
// index stands for any number of strided axes. No permuted copy is made: `left` is read where it
// lies, and `right` is packed one cache-sized block at a time.
#pragma once

#include <vector>

#include "axes.hpp"
#include "instruction_set.hpp"

namespace tnsp {

// Strides are in bytes, and 0 on an operand that lacks the mode.
struct Mode {
    Index size;
    Index left_stride;
    Index right_stride;
};

// Fastest mode first.
using Modes = std::vector<Mode>;

inline Index volume(const Modes& modes) {
    Index product = 1;
    for (const Mode& mode : modes) product *= mode.size;
    return product;
}

struct Contraction {
    Modes batch, rows, inner, columns;
    bool is_double;
    bool is_complex;
    int vector_bytes;
};

// Whether there are kernels for these instructions on this processor.
bool can_contract(InstructionSet instructions);

// `result` is contiguous. It does not depend on `threads`.
void contract(const Contraction& contraction, const char* left, const char* right, char* result,
              int threads);

}  // namespace tnsp
