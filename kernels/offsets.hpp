// Where the positions of a group of modes lie in an operand.
#pragma once

#include "contraction.hpp"

namespace tnsp {

struct Range {
    Index first, count;
    Index end() const { return first + count; }
    bool operator==(const Range& other) const {
        return first == other.first && count == other.count;
    }
};

using Side = Index Mode::*;
constexpr Side on_left = &Mode::left_stride, on_right = &Mode::right_stride;

inline Index offset_at(const Modes& modes, Side side, Index position) {
    Index offset = 0;
    for (const Mode& mode : modes) {
        if (position < mode.size) return offset + position * (mode.*side);
        offset += position % mode.size * (mode.*side);
        position /= mode.size;
    }
    return offset;
}

// The offsets of a range of positions. Made block by block, so that plans need no tables.
class Offsets {
public:
    Offsets(const Modes& modes, Side side, Index* storage)
        : modes_(modes), side_(side), offsets_(storage) {}

    const Index* of(Range range) {
        if (range == range_) return offsets_;
        range_ = range;
        if (modes_.empty()) {
            offsets_[0] = 0;
        } else {
            Index* next = offsets_;
            fill(modes_.size() - 1, volume(modes_) / modes_.back().size, 0, range, next);
        }
        return offsets_;
    }

private:
    // One step along the mode at `level` spans `span` positions.
    void fill(std::size_t level, Index span, Index base, Range range, Index*& next) const {
        const Index stride = modes_[level].*side_;
        if (level == 0) {
            Index* const offsets = next;
            for (Index i = 0; i < range.count; ++i) offsets[i] = base + (range.first + i) * stride;
            next += range.count;
            return;
        }
        const Index inner_span = level == 1 ? 1 : span / modes_[level - 1].size;
        Index step = range.first < span ? 0 : range.first / span;
        for (Index first = range.first - step * span; range.count > 0; first = 0, ++step) {
            const Index count = std::min(span - first, range.count);
            fill(level - 1, inner_span, base + step * stride, {first, count}, next);
            range.count -= count;
        }
    }

    const Modes& modes_;
    Side side_;
    Index* offsets_;
    Range range_{0, 0};
};

}  // namespace tnsp
