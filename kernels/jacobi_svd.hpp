// The SVD of many small real matrices, one in each lane of the vector registers.
#pragma once

#include <cstddef>

#include "instruction_set.hpp"

namespace tnsp {

// C-contiguous stacks with rows >= columns: matrices and u are count × rows × columns, s is
// count × columns, and vh is count × columns × columns.
struct SvdStack {
    const double* matrices;
    double *u, *s, *vh;
    std::ptrdiff_t count, rows, columns;
};

// The input must be finite. Returns false if a matrix did not converge. May throw std::bad_alloc.
bool jacobi_svd(const SvdStack& stack, int threads, InstructionSet instructions);

}  // namespace tnsp
