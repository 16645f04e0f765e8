// Cuts an array into tiles that are contiguous on both sides, and shares them among threads.
#include "strided_copy.hpp"

#include <memory>
#include <optional>

#include "parallel.hpp"
#include "tile.hpp"

namespace tnsp {
namespace {

constexpr Index KiB = 1024, MiB = 1024 * KiB;

// Up to here, planning several tile shapes costs more than their locality gains.
constexpr Index single_tile_bytes = 128 * KiB;
// A tile of an array that is already in cache has to stay in L1.
constexpr Index cache_tile_bytes = 32 * KiB;
// The staging buffer has to stay in L2.
constexpr Index memory_tile_bytes = 128 * KiB;
// Larger arrays are taken to live in main memory.
constexpr Index cached_array_bytes = 8 * MiB;
// Runs of this length use memory well in any order.
constexpr Index long_run_bytes = 512;
// Less work than this does not repay starting a thread.
constexpr Index bytes_per_thread = 1 * MiB;
constexpr Index huge_page_bytes = 2 * MiB;

// Grows a box by doubling whichever of its two contiguous stretches, in the source or in the
// target, is shorter. At most two axes end up cut: the last of each stretch.
// With long runs the source needs no more, and the target is best written front to back.
Axes tile_box(const Axes& axes, Index max_items, bool has_long_runs) {
    const std::vector<std::size_t> by_source = source_order(axes);
    Axes box = axes;
    for (Axis& axis : box) axis.size = 1;

    struct Stretch {
        Index items = 1;
        std::size_t open_axis = max_rank;
    };
    const auto stretch = [&](const auto& axis_at) {
        Stretch found;
        for (std::size_t i = 0; i < axes.size() && found.open_axis == max_rank; ++i) {
            const std::size_t axis = axis_at(i);
            found.items *= box[axis].size;
            if (box[axis].size < axes[axis].size) found.open_axis = axis;
        }
        return found;
    };
    while (3 * volume(box) <= 2 * max_items) {
        const Stretch read = stretch([&](std::size_t i) { return by_source[i]; });
        const Stretch written = stretch([](std::size_t i) { return i; });
        if (written.open_axis == max_rank) break;
        const bool for_source = !has_long_runs && read.items < written.items;
        const std::size_t axis = (for_source ? read : written).open_axis;
        // Take a small remainder along, rather than leave it as a sliver.
        const Index doubled = 2 * box[axis].size;
        box[axis].size = 4 * axes[axis].size <= 6 * doubled ? axes[axis].size : doubled;
    }
    return box;
}

// How one box gets from source to target.
class Route {
public:
    static Route direct(const Axes& box, Index item_bytes, Traffic traffic,
                        InstructionSet instructions) {
        return {{}, plan_tile(box, item_bytes, traffic, instructions)};
    }

    // Fetches the box into a buffer in the source's order, then permutes from there. Permuting
    // straight from main memory would read many distant lines at once, which defeats prefetching,
    // and with strides that are powers of two they evict each other.
    static Route staged(const Axes& box, Index item_bytes, InstructionSet instructions) {
        Axes fetch = box, permute = box;
        Index stride = item_bytes;
        for (const std::size_t axis : source_order(box)) {
            fetch[axis].target_stride = permute[axis].source_stride = stride;
            stride *= box[axis].size;
        }
        return {plan_tile(fetch, item_bytes, Traffic::from_memory, instructions),
                plan_tile(permute, item_bytes, Traffic::within_cache, instructions)};
    }

    void copy(const char* source, char* target, char* buffer) const {
        if (fetch_) fetch_->copy(source, buffer);
        permute_.copy(fetch_ ? buffer : source, target);
    }

private:
    Route(std::optional<Tile> fetch, Tile permute)
        : fetch_(std::move(fetch)), permute_(std::move(permute)) {}

    std::optional<Tile> fetch_;
    Tile permute_;
};

// The tiles of a whole array, numbered in the target's memory order.
class Tiling {
public:
    template <class PlanRoute>
    Tiling(const Axes& axes, const Axes& box, const PlanRoute& plan_route) {
        std::vector<std::size_t> ragged_axes;
        for (std::size_t i = 0; i < axes.size(); ++i) {
            const Index step = box[i].size, steps = (axes[i].size + step - 1) / step;
            if (steps == 1) continue;
            const bool ragged = axes[i].size % step != 0;
            loops_.push_back({{steps, step * axes[i].source_stride, step * axes[i].target_stride},
                              ragged ? 1 << ragged_axes.size() : 0});
            if (ragged) ragged_axes.push_back(i);
            count_ *= steps;
        }
        for (int edges = 0; edges < 1 << ragged_axes.size(); ++edges) {
            Axes clipped = box;
            for (std::size_t bit = 0; bit < ragged_axes.size(); ++bit) {
                const std::size_t i = ragged_axes[bit];
                if (edges >> bit & 1) clipped[i].size = axes[i].size % box[i].size;
            }
            routes_.push_back(plan_route(clipped));
        }
    }

    Index count() const { return count_; }

    void copy(Index tile, const char* source, char* target, char* buffer) const {
        int edges = 0;
        for (const auto& [axis, edge_bit] : loops_) {
            const Index step = tile % axis.size;
            tile /= axis.size;
            source += step * axis.source_stride;
            target += step * axis.target_stride;
            if (step == axis.size - 1) edges |= edge_bit;
        }
        routes_[edges].copy(source, target, buffer);
    }

private:
    struct Loop {
        Axis axis;
        int edge_bit;  // set in the route's number when the last step is a short one
    };

    std::vector<Loop> loops_;
    std::vector<Route> routes_;
    Index count_ = 1;
};

// Threads that meet on a fresh huge page each clear a copy of it, so share the pages out first.
void touch_pages(char* target, Index bytes, int workers) {
    parallel_for(bytes / huge_page_bytes, workers,
                 [&](Index page, int) { target[page * huge_page_bytes] = 0; });
}

}  // namespace

void strided_copy(const char* source, char* target, Axes axes, Index item_bytes, int threads,
                  InstructionSet instructions) {
    const Index bytes = volume(axes) * item_bytes;
    if (bytes == 0) return;
    if (bytes <= single_tile_bytes) {
        plan_tile(std::move(axes), item_bytes, Traffic::within_cache, instructions)
            .copy(source, target);
        return;
    }

    axes = simplified(std::move(axes));
    const bool in_memory = bytes > cached_array_bytes;
    const bool has_long_runs =
        axes[0].source_stride == item_bytes && axes[0].size * item_bytes >= long_run_bytes;
    const bool staged = in_memory && !has_long_runs;
    const Traffic traffic = in_memory ? Traffic::from_memory : Traffic::within_cache;
    const Index tile_bytes = in_memory ? memory_tile_bytes : cache_tile_bytes;
    const Axes box = tile_box(axes, tile_bytes / item_bytes, has_long_runs);
    const Tiling tiling(axes, box, [&](const Axes& clipped) {
        if (staged) return Route::staged(clipped, item_bytes, instructions);
        return Route::direct(clipped, item_bytes, traffic, instructions);
    });

    const int workers = int(std::max<Index>(1, std::min<Index>(threads, bytes / bytes_per_thread)));
    struct alignas(cache_line_bytes) CacheLine {
        char bytes[cache_line_bytes];
    };
    const Index box_bytes = volume(box) * item_bytes;
    const Index buffer_lines = staged ? box_bytes / cache_line_bytes + 1 : 0;
    const std::unique_ptr<CacheLine[]> buffers(new CacheLine[workers * buffer_lines]);

    if (in_memory && workers > 1) touch_pages(target, bytes, workers);
    const Index tiles_per_task = std::max<Index>(1, tiling.count() / (16 * workers));
    const Index tasks = (tiling.count() + tiles_per_task - 1) / tiles_per_task;
    parallel_for(tasks, workers, [&](Index task, int worker) {
        char* buffer = reinterpret_cast<char*>(buffers.get() + worker * buffer_lines);
        const Index end = std::min(tiling.count(), (task + 1) * tiles_per_task);
        for (Index tile = task * tiles_per_task; tile < end; ++tile) {
            tiling.copy(tile, source, target, buffer);
        }
    });
}

}  // namespace tnsp
