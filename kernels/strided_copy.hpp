// Copies a strided array of any rank into contiguous memory.
#pragma once

#include "axes.hpp"
#include "instruction_set.hpp"

namespace tnsp {

constexpr int max_rank = 64;

// The target strides must be those of a contiguous array that does not overlap the source.
// May throw std::bad_alloc, before anything is written.
void strided_copy(const char* source, char* target, Axes axes, Index item_bytes, int threads,
                  InstructionSet instructions);

}  // namespace tnsp
