#include "contraction.hpp"

#include <memory>
#include <optional>

#include "blocking.hpp"
#include "footprint.hpp"
#include "panel_packing.hpp"
#include "parallel.hpp"

namespace tnsp {
namespace {

// Uninitialised memory that starts on a cache line.
template <class Item>
class Scratch {
public:
    explicit Scratch(Index count)
        : storage_(count ? new char[count * sizeof(Item) + cache_line_bytes] : nullptr) {}

    Item* get() const {
        const Index gap = -reinterpret_cast<std::uintptr_t>(storage_.get()) % cache_line_bytes;
        return reinterpret_cast<Item*>(storage_.get() + gap);
    }

private:
    std::unique_ptr<char[]> storage_;
};

// One thread's memory, and the loops around the panel kernels. While one block of rows is
// multiplied, the next is fetched.
template <class Real>
class Worker {
public:
    Worker(const Contraction& contraction, const Blocking<Real>& blocking)
        : contraction_(contraction),
          blocking_(blocking),
          table_size_(std::max({blocking.block_rows, blocking.block_depth, blocking.block_width})),
          tables_(table_count * table_size_),
          lines_(blocking.prefetch ? most_lines + most_burst : 0),
          packed_(blocking.block_depth * blocking.block_width),
          left_inner_modes_(split_into_reals(contraction)),
          rows_{{contraction.rows, on_left, table(0)}, {contraction.rows, on_left, table(1)}},
          left_inner_{{left_inner_modes(), on_left, table(2)},
                      {left_inner_modes(), on_left, table(3)}},
          right_inner_(contraction.inner, on_right, table(4)),
          columns_(contraction.columns, on_right, table(5)),
          row_runs_(blocking.prefetch ? table_size_ : 0),
          column_runs_(blocking.prefetch ? table_size_ : 0) {}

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
                         right + offset_at(contraction_.batch, on_right, member),
                         result + member * b.rows * b.width,
                         member,
                         leading(rows.first, rows, b.block_rows),
                         leading(inner.first, inner, b.block_depth)};
        };
        const auto block_after = [&](Block block) -> std::optional<Block> {
            if (block.rows.end() < rows.end()) {
                block.rows = leading(block.rows.end(), rows, b.block_rows);
            } else if (block.inner.end() < inner.end()) {
                block.rows = leading(rows.first, rows, b.block_rows);
                block.inner = leading(block.inner.end(), inner, b.block_depth);
            } else if (block.member + 1 < batch.end()) {
                block = first_block(block.member + 1);
            } else {
                return std::nullopt;
            }
            return block;
        };

        for (std::optional<Block> block = first_block(batch.first); block;) {
            const std::optional<Block> next = block_after(*block);
            pack(block->right, block->inner, panels);
            const bool fetches = next && b.prefetch;
            const Index lines = fetches ? list_lines(*next, panels) : 0;
            multiply(*block, panels, block->inner.first > inner.first, lines);
            turn_ ^= fetches;
            block = next;
        }
    }

private:
    static constexpr Index real_bytes = sizeof(Real), table_count = 6, most_burst = 16;
    static constexpr Index most_lines = (packed_bytes + 2 * row_block_bytes) / cache_line_bytes;

    struct Block {
        const char *left, *right;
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

    Range numbers(Range reals) const {
        return contraction_.is_complex ? Range{reals.first / 2, reals.count / 2} : reals;
    }

    bool is_packed(const char* right, Range inner, Range panels) const {
        return right == packed_from_ && inner == packed_inner_ && panels == packed_panels_;
    }

    void pack(const char* right, Range inner, Range panels) {
        if (is_packed(right, inner, panels)) return;
        packed_from_ = right, packed_inner_ = inner, packed_panels_ = panels;

        const Blocking<Real>& b = blocking_;
        const int shift = contraction_.is_complex;
        const Range columns = columns_of(panels);
        const Index* column_offsets = columns_.of(numbers(columns));
        const Index depth = numbers(inner).count;
        const Index* inner_offsets = right_inner_.of(numbers(inner));
        Real* target = packed_.get();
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

    // Fills `lines_` with what `block` reads and writes, and returns their number.
    Index list_lines(const Block& block, Range panels) {
        LineList lines(lines_.get(), most_lines);
        const Range columns = columns_of(panels);
        if (!is_packed(block.right, block.inner, panels)) {
            const Range inner = numbers(block.inner), across = numbers(columns);
            list_block(block.right, real_bytes * blocking_.parts,
                       row_runs_.find(right_inner_.of(inner), inner.count),
                       column_runs_.find(columns_.of(across), across.count), lines);
        }
        list_block(block.left, real_bytes,
                   row_runs_.find(rows_[!turn_].of(block.rows), block.rows.count),
                   column_runs_.find(left_inner_[!turn_].of(block.inner), block.inner.count),
                   lines);

        const Index width = blocking_.width;
        const Real* corner = block.result + block.rows.first * width + columns.first;
        if (columns.count == width) {
            lines.add(corner, block.rows.count * width * real_bytes);
        } else {
            for (Index row = 0; row < block.rows.count; ++row) {
                lines.add(corner + row * width, columns.count * real_bytes);
            }
        }
        std::fill_n(lines_.get() + lines.size(), most_burst, lines_.get()[0]);  // a burst overruns
        return lines.size();
    }

    void multiply(const Block& block, Range panels, bool accumulate, Index lines) {
        const Blocking<Real>& b = blocking_;
        PanelProduct<Real> product;
        product.left = block.left;
        product.row_offsets = rows_[turn_].of(block.rows);
        product.inner_offsets = left_inner_[turn_].of(block.inner);
        product.rows = block.rows.count;
        product.depth = block.inner.count;
        product.panel = packed_.get();
        product.result_stride = b.width;
        product.accumulate = accumulate;
        product.prefetches = {lines_.get(), lines_.get() + lines, 0};
        if (lines) {
            const Index tiles = panels.count * divide_up(product.rows, b.most_tile_rows());
            const Index bursts = tiles * (product.depth / Prefetches::steps_per_burst);
            product.prefetches.burst =
                std::min(divide_up(lines, std::max<Index>(bursts, 1)), most_burst);
        }
        for (Index position = panels.first; position < panels.end(); ++position) {
            const Range vectors = b.panel(position);
            const Index column = vectors.first * b.lanes;
            product.result = block.result + block.rows.first * b.width + column;
            product.last_vector_column = b.column_of(vectors.end() - 1) - column;
            panel_kernel<Real>(b.vector_bytes, vectors.count)(product);
            product.panel += product.depth * vectors.count * b.lanes;
        }
    }

    const Contraction& contraction_;
    const Blocking<Real>& blocking_;
    Index table_size_;
    Scratch<Index> tables_;
    Scratch<std::uintptr_t> lines_;
    Scratch<Real> packed_;
    Modes left_inner_modes_;
    Offsets rows_[2], left_inner_[2];  // of this block and of the next, by turns
    int turn_ = 0;
    Offsets right_inner_, columns_;
    Runs row_runs_, column_runs_;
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

bool can_contract(InstructionSet instructions) { return instructions.vector_bytes >= 32; }

void contract(const Contraction& contraction, const char* left, const char* right, char* result,
              int threads) {
    if (contraction.is_double) {
        contract_as(contraction, left, right, reinterpret_cast<double*>(result), threads);
    } else {
        contract_as(contraction, left, right, reinterpret_cast<float*>(result), threads);
    }
}

}  // namespace tnsp
