// The thin QR decomposition of real matrices that fit in a core's own cache.
#pragma once

#include <cstddef>

#include "instruction_set.hpp"

namespace tnsp {

// Contiguous stacks. With rank = min(rows, columns), q is rows × rank and r is rank × columns.
struct QrStack {
    const double* matrices;
    double *q, *r;
    std::ptrdiff_t count, rows, columns;
};

// The matrices must be finite. Threads share the stack, and no matrix.
void householder_qr(const QrStack& stack, int threads, InstructionSet instructions);

}  // namespace tnsp
