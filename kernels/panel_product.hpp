// The innermost step of a contraction: some rows of one operand times a panel of the other.
#pragma once

#include <cstdint>

#include "axes.hpp"

namespace tnsp {

// Cache lines that the next block needs. Asking for a few at a time between multiplications keeps
// memory and arithmetic busy together, whatever the strides.
struct Prefetches {
    static constexpr Index steps_per_burst = 4;

    const std::uintptr_t* next;
    const std::uintptr_t* end;
    Index burst;
};

template <class Real>
struct PanelProduct {
    const char* left;
    const Index* row_offsets;
    const Index* inner_offsets;
    Index rows;
    Index depth;
    const Real* panel;  // depth × vectors, aligned
    Real* result;
    Index result_stride;
    // The last vector of a row overlaps the one before it, so that no width needs a mask.
    Index last_vector_column;
    bool accumulate;
    Prefetches prefetches;
};

template <class Real>
using PanelKernel = void (*)(PanelProduct<Real>&);

// A tile of the result fills the registers that a row of the panel leaves free. More than 8 rows
// would run out of registers for their addresses.
constexpr int tile_rows(int vector_bytes, int vectors) {
    const int registers = vector_bytes == 64 ? 32 : 16;
    return std::min((registers - 1 - vectors) / vectors, 8);
}

// `vector_bytes` is 64, 32, 16 or the size of one number. `vectors` is at most 5 for 64, else 3.
template <class Real>
PanelKernel<Real> panel_kernel(int vector_bytes, int vectors);

}  // namespace tnsp
