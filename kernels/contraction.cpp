#include "contraction.hpp"

#include <cstring>
#include <memory>

#include "panel_packing.hpp"
#include "panel_product.hpp"
#include "parallel.hpp"

namespace tnsp {
namespace {

constexpr Index most_depth = 128;
constexpr Index packed_bytes = 256 << 10;  // with two blocks of rows, this stays in the L2 cache
constexpr Index row_block_bytes = 96 << 10;
constexpr Index most_block_rows = 480;
constexpr Index rows_to_repay_packing = 512;
constexpr Index task_multiplications = 1 << 20;
constexpr Index cached_bytes = 1 << 20;  // operands this small are not worth prefetching
constexpr Index most_slices = 16;
constexpr Index partial_sum_bytes = 1 << 20;

Index divide_up(Index a, Index b) { return (a + b - 1) / b; }
Index round_up(Index a, Index unit) { return divide_up(a, unit) * unit; }

struct Range {
    Index first, count;
    Index end() const { return first + count; }
    bool operator==(const Range& other) const {
        return first == other.first && count == other.count;
    }
};

// One of `parts` nearly equal parts of `total`, cut at multiples of `unit`.
Range share(Index total, Index parts, Index part, Index unit = 1) {
    if (parts == 1) return {0, total};
    const Index units = divide_up(total, unit), first = units * part / parts * unit;
    return {first, std::min(units * (part + 1) / parts * unit, total) - first};
}

using Side = Index Mode::*;
constexpr Side on_left = &Mode::left_stride, on_right = &Mode::right_stride;

Index offset_at(const Modes& modes, Side side, Index position) {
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

// Keeps enough of `offsets` to touch each of their cache lines.
Index one_per_line(const Index* offsets, Index count, Index* kept) {
    Index size = 0;
    for (Index i = 0; i < count; ++i) {
        const bool ends_run = i + 1 == count || std::abs(offsets[i + 1] - offsets[i]) > cache_line_bytes;
        if (!size || std::abs(offsets[i] - kept[size - 1]) >= cache_line_bytes ||
            (ends_run && std::abs(offsets[i] - kept[size - 1]) >= cache_line_bytes / 2)) {
            kept[size++] = offsets[i];
        }
    }
    return size;
}

// How the work is cut up. Complex numbers count as two reals along `depth` and `width`: a row of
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
        choose_blocks();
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

    void choose_blocks() {
        block_depth = std::min(depth, round_up(divide_up(depth, divide_up(depth, most_depth)), 8));
        const Index panel_width = panel(panels - 1).count * lanes;
        const Index fitting = packed_bytes / (std::max<Index>(block_depth, 32) * real_bytes);
        column_groups = divide_up(panels, std::max<Index>(fitting / panel_width, 1));
        block_width = divide_up(panels, column_groups) * panel_width;
        const Index row_bytes = (block_depth + block_width) * real_bytes;
        block_rows = round_up(std::min({row_block_bytes / row_bytes, most_block_rows, rows}), row_unit);
        prefetch = batch * rows * (depth + width) * real_bytes > cached_bytes;
    }

    void choose_tasks(int threads) {
        // A long sum with a small result is cut into slices, which threads can share and which
        // round less. Their number depends on the shape alone, and so does the result.
        const Index room = partial_sum_bytes / (result_size() * real_bytes);
        const Index worthwhile = depth / std::max(4 * most_depth, 8 * std::min(rows, width));
        slices = std::max<Index>(std::min({most_slices, room, worthwhile}), 1);

        const double work = double(result_size()) * std::max<Index>(depth, 16);
        const auto wanted = Index(std::clamp(work / task_multiplications, 1.0, 16.0 * threads));
        batch_groups = threads == 1 ? 1 : std::min(batch, wanted);
        // Between two blocks of the sum, a task's part of the result should stay in the cache.
        row_groups = depth > block_depth ? std::max<Index>(rows / (2 * rows_to_repay_packing), 1) : 1;
        if (threads == 1) return;
        const auto missing = [&](Index goal, Index own) { return divide_up(goal, tasks() / own); };
        row_groups = std::max(
            row_groups, std::min(missing(wanted, row_groups), rows / rows_to_repay_packing));
        const Index least = std::min<Index>(wanted, 4 * threads);
        column_groups = std::max(column_groups, std::min(missing(least, column_groups), panels));
        row_groups = std::max(row_groups, std::min(missing(std::min<Index>(wanted, threads), row_groups),
                                                   divide_up(rows, row_unit)));
    }
};

// One thread's scratch memory, and the loops around the panel kernels.
template <class Real>
class Worker {
public:
    Worker(const Contraction& contraction, const Blocking<Real>& blocking)
        : contraction_(contraction),
          blocking_(blocking),
          most_lines_(blocking.prefetch ? 4 * row_block_bytes / cache_line_bytes : 0),
          table_size_(std::max({blocking.block_rows, blocking.block_depth, blocking.block_width})),
          tables_(new Index[table_count * table_size_]),
          lines_(most_lines_ ? new std::uintptr_t[most_lines_ + most_burst] : nullptr),
          storage_(new char[blocking.block_depth * blocking.block_width * real_bytes + 64]),
          packed_(reinterpret_cast<Real*>(
              storage_.get() + (-reinterpret_cast<std::uintptr_t>(storage_.get()) & 63))),
          left_inner_modes_(split_into_reals(contraction)),
          rows_{{contraction.rows, on_left, table(0)}, {contraction.rows, on_left, table(1)}},
          left_inner_{{left_inner_modes(), on_left, table(2)}, {left_inner_modes(), on_left, table(3)}},
          right_inner_(contraction.inner, on_right, table(4)),
          columns_(contraction.columns, on_right, table(5)) {}

    // The first slice of the sum goes to `result`, the others to `partial_sums`.
    void run(Index task, const char* left, const char* right, Real* result, Real* partial_sums) {
        const Blocking<Real>& b = blocking_;
        const auto digit = [&task](Index base) {
            const Index value = task % base;
            task /= base;
            return value;
        };
        const Range rows = share(b.rows, b.row_groups, digit(b.row_groups), b.row_unit);
        const Range panels = share(b.panels, b.column_groups, digit(b.column_groups));
        const Index slice = digit(b.slices);
        const Range inner = share(b.depth, b.slices, slice, b.block_depth);
        const Range batch = share(b.batch, b.batch_groups, task);
        if (slice) result = partial_sums + (slice - 1) * b.result_size();

        const auto first_block = [&](Index member) {
            return Block{left + offset_at(contraction_.batch, on_left, member),
                         result + member * b.rows * b.width, member,
                         leading(rows.first, rows, b.block_rows),
                         leading(inner.first, inner, b.block_depth)};
        };
        Block block = first_block(batch.first);
        for (bool more = true; more;) {
            Block next = block;
            if (block.rows.end() < rows.end()) {
                next.rows = leading(block.rows.end(), rows, b.block_rows);
            } else if (block.inner.end() < inner.end()) {
                next.rows = leading(rows.first, rows, b.block_rows);
                next.inner = leading(block.inner.end(), inner, b.block_depth);
            } else if (block.member + 1 < batch.end()) {
                next = first_block(block.member + 1);
            } else {
                more = false;
            }
            if (block.rows.first == rows.first) {
                pack(right + offset_at(contraction_.batch, on_right, block.member), block.inner, panels);
            }
            const Index lines = more && b.prefetch ? list_lines(next, panels) : 0;
            multiply(block, panels, block.inner.first > inner.first, lines);
            block = next;
            if (b.prefetch) turn_ ^= 1;
        }
    }

private:
    static constexpr Index real_bytes = sizeof(Real), table_count = 8, most_burst = 16;

    struct Block {
        const char* left;
        Real* result;
        Index member;
        Range rows, inner;
    };

    static Range leading(Index first, Range within, Index most) {
        return {first, std::min(most, within.end() - first)};
    }

    static Modes split_into_reals(const Contraction& contraction) {
        if (!contraction.is_complex) return {};
        Modes modes = contraction.inner;
        if (!modes.empty() && modes[0].left_stride == 2 * real_bytes) {
            modes[0] = {2 * modes[0].size, real_bytes, 0};
        } else {
            modes.insert(modes.begin(), {2, real_bytes, 0});
        }
        return modes;
    }
    const Modes& left_inner_modes() const {
        return contraction_.is_complex ? left_inner_modes_ : contraction_.inner;
    }

    Index* table(Index position) const { return tables_.get() + position * table_size_; }

    Range columns_of(Range panels) const {
        const Index first = blocking_.panel(panels.first).first * blocking_.lanes;
        const Index end = blocking_.panel(panels.end() - 1).end() * blocking_.lanes;
        return {first, std::min(end, blocking_.width) - first};
    }

    void pack(const char* right, Range inner, Range panels) {
        if (right == packed_from_ && inner == packed_inner_ && panels == packed_panels_) return;
        packed_from_ = right, packed_inner_ = inner, packed_panels_ = panels;

        const Blocking<Real>& b = blocking_;
        const int shift = contraction_.is_complex;
        const Range columns = columns_of(panels);
        const Index* column_offsets = columns_.of({columns.first >> shift, columns.count >> shift});
        const Index depth = inner.count >> shift;
        const Index* inner_offsets = right_inner_.of({inner.first >> shift, depth});
        Real* target = packed_;
        for (Index position = panels.first; position < panels.end(); ++position) {
            const Range vectors = b.panel(position);
            Index offsets[most_panel_columns], count = 0;
            for (Index vector = vectors.first; vector < vectors.end(); ++vector) {
                const Index first = b.column_of(vector) - columns.first;
                for (Index column = first; column < first + b.lanes; ++column) {
                    const bool is_imaginary = column & shift;
                    if (!is_imaginary) offsets[count++] = column_offsets[column >> shift];
                }
            }
            const PanelSource source{right, inner_offsets, depth, offsets, count};
            shift ? pack_complex_panel(source, target) : pack_real_panel(source, target);
            target += inner.count * vectors.count * b.lanes;
        }
    }

    // Fills `lines_` with the cache lines of a block of `left` and of the result.
    Index list_lines(const Block& block, Range panels) {
        Index *outer = table(6), *inner = table(7);
        Index outer_count = one_per_line(rows_[turn_ ^ 1].of(block.rows), block.rows.count, outer);
        Index inner_count = one_per_line(left_inner_[turn_ ^ 1].of(block.inner), block.inner.count, inner);
        // Memory order lets the processor's own prefetcher join in.
        if (outer_count > 1 && (inner_count == 1 || std::abs(outer[1] - outer[0]) < std::abs(inner[1] - inner[0]))) {
            std::swap(outer, inner);
            std::swap(outer_count, inner_count);
        }
        std::uintptr_t* line = lines_.get();
        const auto has_room = [&](Index count) { return line - lines_.get() + count <= most_lines_; };
        for (Index i = 0; i < outer_count && has_room(inner_count); ++i) {
            const std::uintptr_t start = reinterpret_cast<std::uintptr_t>(block.left) + outer[i];
            for (Index j = 0; j < inner_count; ++j) line[j] = start + inner[j];
            line += inner_count;
        }
        const Range columns = columns_of(panels);
        const bool whole_rows = columns.count == blocking_.width;
        const Index run_bytes = (whole_rows ? block.rows.count : 1) * columns.count * real_bytes;
        const Index run_lines = divide_up(run_bytes, cache_line_bytes) + 1;
        for (Index i = 0; i < (whole_rows ? 1 : block.rows.count) && has_room(run_lines); ++i) {
            const auto start = reinterpret_cast<std::uintptr_t>(
                block.result + (block.rows.first + i) * blocking_.width + columns.first);
            for (Index j = 0; j < run_lines; ++j) line[j] = start + j * cache_line_bytes;
            line += run_lines;
        }
        std::fill_n(line, most_burst, reinterpret_cast<std::uintptr_t>(packed_));
        return line - lines_.get();
    }

    void multiply(const Block& block, Range panels, bool accumulate, Index lines) {
        const Blocking<Real>& b = blocking_;
        PanelProduct<Real> product;
        product.left = block.left;
        product.row_offsets = rows_[turn_].of(block.rows);
        product.inner_offsets = left_inner_[turn_].of(block.inner);
        product.rows = block.rows.count;
        product.depth = block.inner.count;
        product.panel = packed_;
        product.result_stride = b.width;
        product.accumulate = accumulate;
        product.prefetches = {lines_.get(), lines_.get() + lines, 0};
        if (lines) {
            const Index tiles = divide_up(product.rows, tile_rows(b.vector_bytes, b.panel(0).count));
            const Index bursts = panels.count * tiles * (product.depth / Prefetches::steps_per_burst);
            product.prefetches.burst = std::min(divide_up(lines, std::max<Index>(bursts, 1)), most_burst);
        }
        for (Index position = panels.first; position < panels.end(); ++position) {
            const Range vectors = b.panel(position);
            const Index column = vectors.first * b.lanes;
            product.result = block.result + block.rows.first * b.width + column;
            product.last_vector_column = b.column_of(vectors.end() - 1) - column;
            panel_kernel<Real>(b.vector_bytes, vectors.count).multiply(product);
            product.panel += product.depth * vectors.count * b.lanes;
        }
    }

    const Contraction& contraction_;
    const Blocking<Real>& blocking_;
    Index most_lines_, table_size_;
    std::unique_ptr<Index[]> tables_;
    std::unique_ptr<std::uintptr_t[]> lines_;
    std::unique_ptr<char[]> storage_;
    Real* packed_;
    Modes left_inner_modes_;
    Offsets rows_[2], left_inner_[2];  // of this block and of the next, by turns
    int turn_ = 0;
    Offsets right_inner_, columns_;
    const char* packed_from_ = nullptr;
    Range packed_inner_{0, 0}, packed_panels_{0, 0};
};

template <class Real>
void contract_as(const Contraction& contraction, const char* left, const char* right, Real* result,
                 int threads) {
    const Blocking<Real> blocking(contraction, threads);
    const Index size = blocking.result_size(), extra = (blocking.slices - 1) * size;
    const std::unique_ptr<Real[]> partial_sums(extra ? new Real[extra] : nullptr);
    std::vector<std::unique_ptr<Worker<Real>>> workers(std::min<Index>(threads, blocking.tasks()));
    for (auto& worker : workers) worker = std::make_unique<Worker<Real>>(contraction, blocking);
    parallel_for(blocking.tasks(), workers.size(), [&](Index task, int worker) {
        workers[worker]->run(task, left, right, result, partial_sums.get());
    });
    for (Index first = 0; first < extra; first += size) {
        for (Index i = 0; i < size; ++i) result[i] += partial_sums[first + i];
    }
}

}  // namespace

bool can_contract([[maybe_unused]] InstructionSet instructions) {
#if defined(__x86_64__)
    return instructions.vector_bytes >= 32 && __builtin_cpu_supports("fma");
#else
    return false;
#endif
}

void contract(const Contraction& contraction, const char* left, const char* right, char* result,
              int threads) {
    if (contraction.is_double) {
        contract_as(contraction, left, right, reinterpret_cast<double*>(result), threads);
    } else {
        contract_as(contraction, left, right, reinterpret_cast<float*>(result), threads);
    }
}

}  // namespace tnsp
