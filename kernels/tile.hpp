// The copy of one cache-sized box, with every address worked out in advance.
#pragma once

#include "axes.hpp"
#include "instruction_set.hpp"

namespace tnsp {

struct Offset {
    Index source;
    Index target;
};

// Every position of a group of axes, so that many short axes cost one loop.
using Offsets = std::vector<Offset>;

// Where a tile's data lives, which decides how runs are moved.
enum class Traffic { within_cache, from_memory };

// A basic move (a run, a strided line or a matrix transpose), repeated at every sum of an outer
// and an inner offset.
struct Tile {
    using Kernel = void (*)(const Tile&, const char* source, char* target);

    Kernel kernel = nullptr;
    Offsets outer, inner;
    Index run_bytes = 0;
    Axis line{};
    Offsets along_source, along_target;  // the matrix's sides, each contiguous in one array

    void copy(const char* source, char* target) const { kernel(*this, source, target); }
};

Tile plan_tile(Axes axes, Index item_bytes, Traffic traffic, InstructionSet instructions);

Tile::Kernel run_kernel(Index run_bytes, Traffic traffic, InstructionSet instructions);
Tile::Kernel line_kernel(Index item_bytes, InstructionSet instructions);
Tile::Kernel transpose_kernel(Index item_bytes, Index width, InstructionSet instructions);

// The side of the largest square that is transposed in registers.
constexpr Index widest_transpose(Index item_bytes, Index vector_bytes) {
    return std::min<Index>(vector_bytes / item_bytes, 8);
}

}  // namespace tnsp
