// Orthonormal columns for each of many small matrices, with one matrix in each vector lane.
#pragma once

#include <cstddef>

#include "instruction_set.hpp"

namespace tnsp {

// Two contiguous stacks of shape (count, rows, columns).
struct ColumnStack {
    const char* source;
    char* target;
    std::ptrdiff_t count, rows, columns;
    bool is_double, is_complex;
};

// A column that depends on those before it may come out as zero.
void orthonormalise(const ColumnStack& stack, int threads, InstructionSet instructions);

}  // namespace tnsp
