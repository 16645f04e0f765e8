// Chooses a tile's basic move and builds its offset tables.
#include <limits>

#include "tile.hpp"

namespace tnsp {
namespace {

// Long enough to hide a loop's overhead, short enough to build quickly and stay in L1.
constexpr Index table_length = 32;
constexpr Index shortest_line = 8;

void extend(Offsets& table, const Axis& axis) {
    const Index length = table.size();
    table.resize(length * axis.size);
    Offset* entry = table.data() + length;
    for (Index step = 1; step < axis.size; ++step) {
        const Offset shift{step * axis.source_stride, step * axis.target_stride};
        for (Index i = 0; i < length; ++i) {
            *entry++ = {table[i].source + shift.source, table[i].target + shift.target};
        }
    }
}

Offsets tabulate(const Axis* first, const Axis* last) {
    Index length = 1;
    for (const Axis* axis = first; axis != last; ++axis) length *= axis->size;
    Offsets table;
    table.reserve(length);
    table.push_back({0, 0});
    for (; first != last; ++first) extend(table, *first);
    return table;
}

void set_repeats(Tile& tile, const Axes& axes, Index inner_length) {
    const Axis *first = axes.data(), *last = first + axes.size(), *split = first;
    for (Index length = 1; split != last && length < inner_length; ++split) length *= split->size;
    tile.inner = tabulate(first, split);
    tile.outer = tabulate(split, last);
}

// Axes that together are contiguous in one of the two arrays.
struct Side {
    Axis axes[8];
    int rank = 0;
    Index length = 1;

    bool has(const Axis& axis) const {
        return std::any_of(axes, axes + rank, [&](const Axis& own) {
            return own.target_stride == axis.target_stride;
        });
    }

    bool grow(const Axes& candidates, Index Axis::* stride, Index item_bytes, const Side& other) {
        if (length >= table_length) return false;
        for (const Axis& axis : candidates) {
            if (axis.*stride == length * item_bytes && !other.has(axis)) {
                axes[rank++] = axis;
                length *= axis.size;
                return true;
            }
        }
        return false;
    }
};

struct Matrix {
    Side along_source, along_target;
    Index width = 0;  // of the squares that cover it; 0 when there is no matrix
};

// Squares overlap at the edges, so a narrower one can win by fitting better.
double cost_per_item(Index rows, Index columns, Index width) {
    const Index squares = ((rows + width - 1) / width) * ((columns + width - 1) / width);
    return double(squares * width * (width + 8)) / double(rows * columns);
}

// An axis may continue either side but can serve only one, so try each way to share them out.
Matrix best_matrix(const Axes& axes, Index item_bytes, Index widest) {
    Matrix best;
    double lowest_cost = std::numeric_limits<double>::infinity();
    for (Side along_source; along_source.grow(axes, &Axis::source_stride, item_bytes, Side{});) {
        Side along_target;
        while (along_target.grow(axes, &Axis::target_stride, item_bytes, along_source)) {
        }
        const Index limit = std::min({widest, along_source.length, along_target.length});
        for (Index width = 2; width <= limit; width *= 2) {
            const double cost = cost_per_item(along_source.length, along_target.length, width);
            if (cost < lowest_cost) {
                lowest_cost = cost;
                best = {along_source, along_target, width};
            }
        }
    }
    return best;
}

Tile plan_transpose(Axes axes, const Matrix& matrix, Index item_bytes,
                    InstructionSet instructions) {
    const Side &along_source = matrix.along_source, &along_target = matrix.along_target;
    const auto in_matrix = [&](const Axis& a) {
        return along_source.has(a) || along_target.has(a);
    };
    axes.erase(std::remove_if(axes.begin(), axes.end(), in_matrix), axes.end());

    Tile tile;
    tile.kernel = transpose_kernel(item_bytes, matrix.width, instructions);
    tile.along_source = tabulate(along_source.axes, along_source.axes + along_source.rank);
    tile.along_target = tabulate(along_target.axes, along_target.axes + along_target.rank);
    // Only a short side needs the inner repeats to give the innermost loop some length.
    set_repeats(tile, axes, along_target.length < table_length ? table_length / matrix.width : 1);
    return tile;
}

}  // namespace

Tile plan_tile(Axes axes, Index item_bytes, Traffic traffic, InstructionSet instructions) {
    axes = simplified(std::move(axes));

    // What is contiguous in both arrays moves as one unit.
    Index unit_bytes = item_bytes;
    if (!axes.empty() && axes[0].source_stride == item_bytes &&
        axes[0].target_stride == item_bytes) {
        unit_bytes *= axes[0].size;
        axes.erase(axes.begin());
    }

    Tile tile;
    if (unit_bytes == 1 || unit_bytes == 4 || unit_bytes == 8 || unit_bytes == 16) {
        const Index widest = widest_transpose(unit_bytes, instructions.vector_bytes);
        const Matrix matrix = best_matrix(axes, unit_bytes, widest);
        const bool has_line =
            !axes.empty() && axes[0].size >= shortest_line && axes[0].target_stride == unit_bytes;
        // Squares whose rows fit a scalar register lose to a plain loop.
        if (matrix.width && (matrix.width * unit_bytes > 8 || !has_line)) {
            return plan_transpose(std::move(axes), matrix, unit_bytes, instructions);
        }
        if (has_line) {
            tile.kernel = line_kernel(unit_bytes, instructions);
            tile.line = axes[0];
            axes.erase(axes.begin());
        }
    }
    if (!tile.kernel) {
        tile.kernel = run_kernel(unit_bytes, traffic, instructions);
        tile.run_bytes = unit_bytes;
    }
    // Prefetching looks ahead in the inner table, so it needs all the repeats there.
    set_repeats(tile, axes, traffic == Traffic::within_cache ? table_length : volume(axes));
    return tile;
}

}  // namespace tnsp
