// Gathering a few columns of a strided operand into the rows of a panel.
#pragma once

#include <cstring>

#include "axes.hpp"

namespace tnsp {

constexpr Index most_panel_columns = 80;

struct PanelSource {
    const char* data;
    const Index* inner_offsets;
    Index depth;
    const Index* column_offsets;
    Index columns;
};

// Rows are packed this many at a time, so that a cache line of the source is used up at once
// whichever way it runs.
constexpr Index packing_rows = 16;

// Packs the panel if its columns lie side by side in runs of `run_bytes`.
template <Index run_bytes, class Real>
bool pack_in_runs(const PanelSource& source, Real* panel) {
    constexpr Index real_bytes = sizeof(Real), run = run_bytes / real_bytes;
    const auto [data, inner_offsets, depth, column_offsets, columns] = source;
    if (columns % run) return false;
    for (Index j = 1; j < columns; ++j) {
        if (j % run && column_offsets[j] != column_offsets[j - 1] + real_bytes) return false;
    }
    for (Index k = 0; k < depth; ++k) {
        const char* row = data + inner_offsets[k];
        for (Index j = 0; j < columns; j += run) {
            std::memcpy(panel + k * columns + j, row + column_offsets[j], run_bytes);
        }
    }
    return true;
}

template <class Real>
void pack_real_panel(const PanelSource& source, Real* panel) {
    if (pack_in_runs<64>(source, panel) || pack_in_runs<16>(source, panel)) return;
    constexpr Index real_bytes = sizeof(Real), run = 16 / real_bytes;
    const auto [data, inner_offsets, depth, column_offsets, columns] = source;
    for (Index first = 0; first < depth; first += packing_rows) {
        const Index end = std::min(first + packing_rows, depth);
        Index j = 0;
        for (; j + run <= columns; j += run) {
            const char* starts[run];
            for (Index i = 0; i < run; ++i) starts[i] = data + column_offsets[j + i];
            for (Index k = first; k < end; ++k) {
                typedef Real Run __attribute__((vector_size(16)));
                Run gathered{};
                for (Index i = 0; i < run; ++i) {
                    Real number;
                    std::memcpy(&number, starts[i] + inner_offsets[k], real_bytes);
                    gathered[i] = number;
                }
                std::memcpy(panel + k * columns + j, &gathered, 16);
            }
        }
        for (; j < columns; ++j) {
            const char* column = data + column_offsets[j];
            for (Index k = first; k < end; ++k) {
                std::memcpy(panel + k * columns + j, column + inner_offsets[k], real_bytes);
            }
        }
    }
}

// Each number becomes the block [[re, im], [-im, re]].
template <class Real>
void pack_complex_panel(const PanelSource& source, Real* panel) {
    const auto [data, inner_offsets, depth, column_offsets, columns] = source;
    const Index width = 2 * columns;
    for (Index first = 0; first < depth; first += packing_rows / 2) {
        const Index end = std::min(first + packing_rows / 2, depth);
        for (Index j = 0; j < columns; ++j) {
            const char* column = data + column_offsets[j];
            for (Index k = first; k < end; ++k) {
                Real number[2];
                std::memcpy(number, column + inner_offsets[k], sizeof number);
                Real* block = panel + 2 * (k * width + j);
                block[0] = block[width + 1] = number[0];
                block[1] = number[1];
                block[width] = -number[1];
            }
        }
    }
}

}  // namespace tnsp
