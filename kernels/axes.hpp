// The loops of a strided copy.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdlib>
#include <vector>

namespace tnsp {

using Index = std::ptrdiff_t;

constexpr Index cache_line_bytes = 64;

// Strides are in bytes.
struct Axis {
    Index size;
    Index source_stride;
    Index target_stride;
};

// Fastest axis first.
using Axes = std::vector<Axis>;

inline Index volume(const Axes& axes) {
    Index product = 1;
    for (const Axis& axis : axes) product *= axis.size;
    return product;
}

// The same copy in the fewest loops, in the target's memory order.
inline Axes simplified(Axes axes) {
    std::sort(axes.begin(), axes.end(),
              [](const Axis& a, const Axis& b) { return a.target_stride < b.target_stride; });
    std::size_t kept = 0;
    for (const Axis& axis : axes) {
        if (axis.size == 1) continue;
        Axis* last = kept ? &axes[kept - 1] : nullptr;
        if (last && axis.source_stride == last->size * last->source_stride &&
            axis.target_stride == last->size * last->target_stride) {
            last->size *= axis.size;
        } else {
            axes[kept++] = axis;
        }
    }
    axes.resize(kept);
    return axes;
}

// Positions of the axes in the source's memory order. Broadcast axes come last, because moving
// along one reads nothing new.
inline std::vector<std::size_t> source_order(const Axes& axes) {
    std::vector<std::size_t> order(axes.size());
    for (std::size_t i = 0; i < order.size(); ++i) order[i] = i;
    std::sort(order.begin(), order.end(), [&](std::size_t i, std::size_t j) {
        const Index a = std::abs(axes[i].source_stride), b = std::abs(axes[j].source_stride);
        return a == b ? i < j : b == 0 || (a != 0 && a < b);
    });
    return order;
}

}  // namespace tnsp
