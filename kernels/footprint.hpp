// The memory that a block of a strided operand occupies, as cache lines to prefetch.
#pragma once

#include <cstdint>

#include "axes.hpp"

namespace tnsp {

// Addresses of cache lines. Those beyond its capacity are left out.
class LineList {
public:
    LineList(std::uintptr_t* storage, Index capacity) : lines_(storage), capacity_(capacity) {}

    void add(const void* data, Index bytes) {
        const auto start = reinterpret_cast<std::uintptr_t>(data);
        const Index count = (start % cache_line_bytes + bytes - 1) / cache_line_bytes + 1;
        if (size_ + count > capacity_) return;
        std::uintptr_t* const lines = lines_ + size_;
        const std::uintptr_t first = start - start % cache_line_bytes;
        for (Index i = 0; i < count; ++i) lines[i] = first + i * cache_line_bytes;
        size_ += count;
    }
    Index size() const { return size_; }

private:
    std::uintptr_t* lines_;
    Index capacity_, size_ = 0;
};

// Offsets along one side of a block, grouped into runs that skip no cache line.
class Runs {
public:
    struct Run {
        Index offset, span;
    };

    // Reserves all memory, so that `find` cannot throw.
    explicit Runs(Index most_offsets) { runs_.reserve(most_offsets); }

    const Runs& find(const Index* offsets, Index count) {
        runs_.clear();
        for (Index first = 0, end = 1; first < count; first = end++) {
            while (end < count && offsets[end] >= offsets[end - 1] &&
                   offsets[end] - offsets[end - 1] <= cache_line_bytes) {
                ++end;
            }
            runs_.push_back({offsets[first], offsets[end - 1] - offsets[first]});
        }
        return *this;
    }

    auto begin() const { return runs_.begin(); }
    auto end() const { return runs_.end(); }
    Index step() const {
        return runs_.size() > 1 ? std::abs(runs_[1].offset - runs_[0].offset) : 0;
    }

private:
    std::vector<Run> runs_;
};

// Going in memory order lets the processor's own prefetcher join in.
inline void list_block(const char* data, Index item_bytes, const Runs& rows, const Runs& columns,
                       LineList& lines) {
    const bool by_rows = rows.step() >= columns.step();
    for (const Runs::Run& slow : by_rows ? rows : columns) {
        for (const Runs::Run& fast : by_rows ? columns : rows) {
            lines.add(data + slow.offset + fast.offset, slow.span + fast.span + item_bytes);
        }
    }
}

}  // namespace tnsp
