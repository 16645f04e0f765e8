// Cuts an array into tiles that are contiguous on both sides, and shares them among threads.
#include "strided_copy.hpp"

#include <cstdint>
#include <memory>

#include "parallel.hpp"
#include "tile.hpp"

namespace tnsp {
namespace {

constexpr Index KiB = 1024, MiB = 1024 * KiB;

// Up to here, planning several tile shapes costs more than their locality gains.
constexpr Index single_tile_bytes = 128 * KiB;
constexpr Index direct_tile_bytes = 32 * KiB;
// Two buffers of this size stay in L2.
constexpr Index staged_tile_bytes = 128 * KiB;
// Larger arrays are taken to live in main memory.
constexpr Index cached_array_bytes = 4 * MiB;
// Runs of this length use memory well in any order.
constexpr Index long_run_bytes = 1024;
// Starting a thread takes about as long as copying a quarter of this.
constexpr Index bytes_per_thread = 1 * MiB;
constexpr Index huge_page_bytes = 2 * MiB;

// Grows a box by doubling whichever of its two contiguous stretches, in the source or in the
// target, is shorter. At most two axes end up cut: the last of each stretch.
Axes tile_box(const Axes& axes, Index max_items) {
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
        const std::size_t axis = (read.items < written.items ? read : written).open_axis;
        // Take a small remainder along, rather than leave it as a sliver.
        const Index doubled = 2 * box[axis].size;
        box[axis].size = 4 * axes[axis].size <= 6 * doubled ? axes[axis].size : doubled;
    }
    return box;
}

// How one box gets from source to target.
//
// Staged, it passes through two buffers, so that main memory sees only long runs:
//     source --fetch--> buffer in source order --permute--> buffer in target order --store--> target
// Permuting in place of fetching or storing would touch many distant lines at once, and with
// strides that are powers of two these evict each other.
class Route {
public:
    Route() = default;

    Route(const Axes& box, Index item_bytes, Traffic traffic, InstructionSet instructions)
        : permute_(plan_tile(box, item_bytes, traffic, instructions)) {}

    static Route staged(const Axes& box, Index item_bytes, InstructionSet instructions) {
        Axes fetch = box, permute = box, store = box;
        Index stride = item_bytes;
        for (const std::size_t axis : source_order(box)) {
            fetch[axis].target_stride = permute[axis].source_stride = stride;
            stride *= box[axis].size;
        }
        stride = item_bytes;
        for (std::size_t axis = 0; axis < box.size(); ++axis) {
            permute[axis].target_stride = store[axis].source_stride = stride;
            stride *= box[axis].size;
        }
        Route route(permute, item_bytes, Traffic::within_cache, instructions);
        route.fetch_ = plan_tile(fetch, item_bytes, Traffic::from_memory, instructions);
        route.store_ = plan_tile(store, item_bytes, Traffic::to_memory, instructions);
        return route;
    }

    void copy(const char* source, char* target, char* fetched, char* permuted) const {
        if (!fetch_.kernel) return permute_.copy(source, target);
        fetch_.copy(source, fetched);
        permute_.copy(fetched, permuted);
        store_.copy(permuted, target);
    }

private:
    Tile fetch_, permute_, store_;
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

    void copy(Index tile, const char* source, char* target, char* fetched, char* permuted) const {
        int edges = 0;
        for (const auto& [axis, edge_bit] : loops_) {
            const Index step = tile % axis.size;
            tile /= axis.size;
            source += step * axis.source_stride;
            target += step * axis.target_stride;
            if (step == axis.size - 1) edges |= edge_bit;
        }
        routes_[edges].copy(source, target, fetched, permuted);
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
    const Axes box = tile_box(axes, (in_memory ? staged_tile_bytes : direct_tile_bytes) / item_bytes);
    const Tiling tiling(axes, box, [&](const Axes& clipped) {
        if (staged) return Route::staged(clipped, item_bytes, instructions);
        return Route(clipped, item_bytes, in_memory ? Traffic::from_memory : Traffic::within_cache, instructions);
    });

    const int workers = int(std::max<Index>(1, std::min<Index>(threads, bytes / bytes_per_thread)));
    struct alignas(cache_line_bytes) CacheLine {
        char bytes[cache_line_bytes];
    };
    const Index box_bytes = volume(box) * item_bytes;
    const Index buffer_lines = staged ? box_bytes / cache_line_bytes + 1 : 0;
    const std::unique_ptr<CacheLine[]> buffers(new CacheLine[2 * workers * buffer_lines]);

    if (in_memory && workers > 1) touch_pages(target, bytes, workers);
    const Index tiles_per_task = std::max<Index>(1, tiling.count() / (16 * workers));
    const Index tasks = (tiling.count() + tiles_per_task - 1) / tiles_per_task;
    parallel_for(tasks, workers, [&](Index task, int worker) {
        char* fetched = reinterpret_cast<char*>(buffers.get() + 2 * worker * buffer_lines);
        char* permuted = fetched + buffer_lines * cache_line_bytes;
        const Index end = std::min(tiling.count(), (task + 1) * tiles_per_task);
        for (Index tile = task * tiles_per_task; tile < end; ++tile) {
            tiling.copy(tile, source, target, fetched, permuted);
        }
        if (in_memory) finish_streaming();
    });
}

}  // namespace tnsp
