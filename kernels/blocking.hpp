// Cutting a contraction into panels for the registers, blocks for the caches and tasks for threads.
#pragma once

#include "offsets.hpp"
#include "panel_product.hpp"

namespace tnsp {

constexpr Index strided_depth = 128;  // more lines far apart would evict each other
constexpr Index contiguous_depth = 256;
constexpr Index packed_bytes = 256 << 10;  // with two blocks of rows, this stays in the L2 cache
constexpr Index row_block_bytes = 96 << 10;
constexpr Index most_block_rows = 480;
constexpr Index rows_to_repay_packing = 512;
constexpr Index task_multiplications = 1 << 20;
constexpr Index cached_bytes = 1 << 20;  // operands this small are not worth prefetching
constexpr Index most_slices = 16;
constexpr Index partial_sum_bytes = 1 << 20;

inline Index divide_up(Index a, Index b) { return (a + b - 1) / b; }
inline Index round_up(Index a, Index unit) { return divide_up(a, unit) * unit; }

// One of `parts` nearly equal parts of `total`, cut at multiples of `unit`.
inline Range share(Index total, Index parts, Index part, Index unit = 1) {
    if (parts == 1) return {0, total};
    const Index units = divide_up(total, unit), first = units * part / parts * unit;
    return {first, std::min(units * (part + 1) / parts * unit, total) - first};
}

// Complex numbers count as two reals along `depth` and `width`: a row of
// (re, im) pairs times the blocks [[re, im], [-im, re]] is the complex product.
template <class Real>
struct Blocking {
    static constexpr Index real_bytes = sizeof(Real);

    Index parts;  // reals in a number
    Index batch, rows, depth, width;
    int vector_bytes;
    Index lanes, vectors, panels;
    Index block_depth, block_rows, block_width, row_unit;
    Index batch_groups, slices, column_groups, row_groups;
    bool prefetch;

    Blocking(const Contraction& contraction, int threads)
        : parts(contraction.is_complex ? 2 : 1),
          batch(volume(contraction.batch)),
          rows(volume(contraction.rows)),
          depth(volume(contraction.inner) * parts),
          width(volume(contraction.columns) * parts),
          vector_bytes(contraction.vector_bytes) {
        choose_panels();
        choose_blocks(contraction.inner);
        choose_tasks(threads);
    }

    Index tasks() const { return batch_groups * slices * column_groups * row_groups; }
    Index result_size() const { return batch * rows * width; }

    // The vectors of a panel. The wider panels come last, so that a vector that overlaps always
    // has its neighbour in the same panel.
    Range panel(Index position) const {
        const Index narrow = panels - wide_panels_;
        return {position * narrow_vectors_ + std::max<Index>(position - narrow, 0),
                narrow_vectors_ + (position >= narrow)};
    }
    Index column_of(Index vector) const { return std::min(vector * lanes, width - lanes); }
    Index most_tile_rows() const { return tile_rows(vector_bytes, narrow_vectors_); }

private:
    Index narrow_vectors_, wide_panels_;

    void choose_panels() {
        while (vector_bytes > width * real_bytes) vector_bytes /= 2;
        if (vector_bytes < 16) vector_bytes = real_bytes;
        lanes = vector_bytes / real_bytes;
        vectors = divide_up(width, lanes);
        panels = divide_up(vectors, vector_bytes < 64 ? 3 : vectors == 5 ? 5 : 4);
        narrow_vectors_ = vectors / panels;
        wide_panels_ = vectors % panels;
        row_unit = wide_panels_ ? 24 : tile_rows(vector_bytes, narrow_vectors_);
    }

    void choose_blocks(const Modes& inner) {
        const bool is_contiguous = !inner.empty() && inner[0].left_stride == parts * real_bytes &&
                                   inner[0].size * parts >= strided_depth;
        const Index most_depth = is_contiguous ? contiguous_depth : strided_depth;
        block_depth = std::min(depth, round_up(divide_up(depth, divide_up(depth, most_depth)), 8));
        const Index panel_width = panel(panels - 1).count * lanes;
        const Index fitting = packed_bytes / (std::max<Index>(block_depth, 32) * real_bytes);
        column_groups = divide_up(panels, std::max<Index>(fitting / panel_width, 1));
        block_width = divide_up(panels, column_groups) * panel_width;
        const Index row_bytes = (block_depth + block_width) * real_bytes;
        const Index fitting_rows = std::min(row_block_bytes / row_bytes, most_block_rows);
        block_rows = round_up(std::min(fitting_rows, rows), row_unit);
        const Index member_bytes = (rows * (depth + width) + depth * width) * real_bytes;
        prefetch = batch * member_bytes > cached_bytes && member_bytes > row_block_bytes;
    }

    void choose_tasks(int threads) {
        // A long sum with a small result is cut into slices, which threads can share and which
        // round less. Their number depends on the shape alone, and so does the result.
        const Index room = partial_sum_bytes / (result_size() * real_bytes);
        const Index worthwhile = depth / std::max(4 * block_depth, 8 * std::min(rows, width));
        slices = std::max<Index>(std::min({most_slices, room, worthwhile}), 1);

        const double work = double(result_size()) * std::max<Index>(depth, 16);
        const auto wanted = Index(std::clamp(work / task_multiplications, 1.0, 16.0 * threads));
        batch_groups = threads == 1 ? 1 : std::min(batch, wanted);
        // Between two blocks of the sum, a task's part of the result should stay in the cache.
        const bool revisits_result = depth > block_depth;
        row_groups = revisits_result ? std::max<Index>(rows / (2 * rows_to_repay_packing), 1) : 1;
        if (threads == 1) return;
        const auto raise = [&](Index& groups, Index task_goal, Index most) {
            groups = std::max(groups, std::min(divide_up(task_goal, tasks() / groups), most));
        };
        // Every group of rows packs `right` anew, so short ones are the last resort.
        raise(row_groups, wanted, rows / rows_to_repay_packing);
        raise(column_groups, std::min<Index>(wanted, 4 * threads), panels);
        raise(row_groups, std::min<Index>(wanted, threads), divide_up(rows, row_unit));
    }
};

}  // namespace tnsp
