// Householder QR, one strip of columns at a time. A row of a strip is two vectors, so the strip
// stays in the nearest cache while all earlier reflections pass over it, four at once.
// At these sizes LAPACK spends most of its time in products with single vectors.
#include "householder.hpp"

#include <algorithm>
#include <cmath>
#include <memory>
#include <vector>

#include "dispatch.hpp"
#include "parallel.hpp"

namespace tnsp {
namespace {

constexpr int depth = 4;  // reflections in a block
constexpr int widest_strip = 16;
// Each column's largest element is scaled to about 1, so dropping this little changes nothing.
constexpr double negligible_square = 1e-280;

// Reflection k is 1 − factors[k] v vᵀ, with v[i] = normals[i * depth + k] from the block's first row.
struct Block {
    double* normals;
    double factors[depth];
    double overlaps[depth][depth];
};

struct Workspace {
    std::unique_ptr<CacheLine[]> strip;
    std::unique_ptr<double[]> normals;
    std::vector<Block> blocks;

    Workspace(Index rows, Index rank)
        : strip(new CacheLine[rows * widest_strip / 8]),
          normals(new double[rows * (rank + depth)]),
          blocks((rank + depth - 1) / depth) {}
};

template <int lanes>
class Factorisation {
    using Vector = typename Doubles<lanes>::Vector;
    static constexpr Index width = 2 * lanes;
    static_assert(width % depth == 0 && width <= widest_strip);

public:
    TNSP_INLINE Factorisation(const QrStack& stack, Index number, Workspace& space)
        : m_(stack.rows),
          n_(stack.columns),
          rank_(std::min(m_, n_)),
          matrix_(stack.matrices + number * m_ * n_),
          q_(stack.q + number * m_ * rank_),
          r_(stack.r + number * rank_ * n_),
          elements_(reinterpret_cast<double*>(space.strip.get())),
          strip_(reinterpret_cast<Vector*>(space.strip.get())),
          normals_(space.normals.get()),
          blocks_(space.blocks.data()) {}

    TNSP_INLINE void decompose() {
        for (Index first = 0; first < n_; first += width) {
            load(first);
            for (Index top = 0; top < std::min(first, rank_); top += depth) reflect<true>(top);
            for (Index top = first; top < std::min(first + width, rank_); top += depth) {
                eliminate_block(top, first);
            }
            store_r(first);
        }
        for (Index first = 0; first < rank_; first += width) form_q(first);
    }

private:
    TNSP_INLINE double& at(Index i, Index j) const { return elements_[i * width + j]; }

    TNSP_INLINE void load(Index first) {
        const Index used = std::min(width, n_ - first);
        double largest[width] = {}, scales[width];
        for (Index i = 0; i < m_; ++i) {
            const double* row = matrix_ + i * n_ + first;
            for (Index j = 0; j < width; ++j) at(i, j) = j < used ? row[j] : 0;
            for (Index j = 0; j < width; ++j) largest[j] = std::max(largest[j], std::abs(at(i, j)));
        }
        for (Index j = 0; j < width; ++j) {
            int exponent;
            std::frexp(largest[j], &exponent);
            units_[j] = std::ldexp(1.0, std::clamp(exponent, -1000, 1000));
            scales[j] = 1 / units_[j];
        }
        for (Index i = 0; i < m_; ++i) {
            for (Index j = 0; j < width; ++j) at(i, j) *= scales[j];
        }
    }

    // Finds the block whose first row is `top`, in the strip whose first column is `first`.
    TNSP_INLINE void eliminate_block(Index top, Index first) {
        Block& block = blocks_[top / depth];
        block = Block{normals_ + top * m_, {}, {}};
        std::fill_n(block.normals, (m_ - top) * depth, 0.0);
        for (int k = 0; k < depth && top + k < rank_; ++k) {
            block.factors[k] = eliminate(top + k, top + k - first, block.normals + k * depth + k);
        }
        double overlaps[depth][depth] = {};
        for (Index i = 0; i < m_ - top; ++i) {
            const double* v = block.normals + i * depth;
            for (int k = 0; k < depth; ++k) {
                for (int l = 0; l < depth; ++l) overlaps[k][l] += v[k] * v[l];
            }
        }
        std::copy_n(overlaps[0], depth * depth, block.overlaps[0]);
    }

    // Reflects column j of the strip onto row `top`, and the later columns with it.
    // What is left below the diagonal is never read again. Returns the reflection's factor.
    TNSP_INLINE double eliminate(Index top, Index j, double* normal) {
        Vector sums[2] = {};
        for (Index i = top + 1; i < m_; ++i) {
            for (int h = 0; h < 2; ++h) sums[h] += at(i, j) * strip_[2 * i + h];
        }
        const double pivot = at(top, j), below = sums[j / lanes][j % lanes];
        if (below < negligible_square) return 0;
        const double diagonal = -std::copysign(std::sqrt(pivot * pivot + below), pivot);
        const double inverse = 1 / (pivot - diagonal), factor = (diagonal - pivot) / diagonal;
        Vector amounts[2];
        for (int h = 0; h < 2; ++h) amounts[h] = factor * (strip_[2 * top + h] + inverse * sums[h]);
        for (Index done = 0; done <= j; ++done) amounts[done / lanes][done % lanes] = 0;

        normal[0] = 1;
        for (int h = 0; h < 2; ++h) strip_[2 * top + h] -= amounts[h];
        for (Index i = top + 1; i < m_; ++i) {
            const double v = normal[(i - top) * depth] = at(i, j) * inverse;
            for (int h = 0; h < 2; ++h) strip_[2 * i + h] -= v * amounts[h];
        }
        at(top, j) = diagonal;
        return factor;
    }

    // Applies a block's reflections to the strip in one pass for the sums and one for the change.
    template <bool forwards>
    TNSP_INLINE void reflect(Index top) {
        const Block& block = blocks_[top / depth];
        Vector* const rows = strip_ + 2 * top;
        const double* const normals = block.normals;
        Vector sums[depth][2] = {};
        for (Index i = 0; i < m_ - top; ++i) {
            for (int k = 0; k < depth; ++k) {
                for (int h = 0; h < 2; ++h) sums[k][h] += normals[i * depth + k] * rows[2 * i + h];
            }
        }
        for (int turn = 0; turn < depth; ++turn) {
            const int k = forwards ? turn : depth - 1 - turn;
            for (int h = 0; h < 2; ++h) {
                for (int earlier = 0; earlier < turn; ++earlier) {
                    const int l = forwards ? earlier : depth - 1 - earlier;
                    sums[k][h] -= block.overlaps[k][l] * sums[l][h];
                }
                sums[k][h] *= block.factors[k];
            }
        }
        for (Index i = 0; i < m_ - top; ++i) {
            Vector row[2] = {rows[2 * i], rows[2 * i + 1]};
            for (int k = 0; k < depth; ++k) {
                for (int h = 0; h < 2; ++h) row[h] -= normals[i * depth + k] * sums[k][h];
            }
            for (int h = 0; h < 2; ++h) rows[2 * i + h] = row[h];
        }
    }

    TNSP_INLINE void store_r(Index first) {
        const Index used = std::min(width, n_ - first);
        for (Index i = 0; i < rank_; ++i) {
            double* row = r_ + i * n_ + first;
            for (Index j = 0; j < used; ++j) row[j] = i <= first + j ? at(i, j) * units_[j] : 0;
        }
    }

    // The reflections in reverse, on columns of the identity. Later blocks leave those alone.
    TNSP_INLINE void form_q(Index first) {
        const Index used = std::min(width, rank_ - first);
        std::fill_n(elements_, m_ * width, 0.0);
        for (Index j = 0; j < used; ++j) at(first + j, j) = 1;
        for (Index top = (first + used - 1) / depth * depth; top >= 0; top -= depth) {
            reflect<false>(top);
        }
        for (Index i = 0; i < m_; ++i) {
            for (Index j = 0; j < used; ++j) q_[i * rank_ + first + j] = at(i, j);
        }
    }

    const Index m_, n_, rank_;
    const double* const matrix_;
    double *const q_, *const r_, *const elements_;
    Vector* const strip_;
    double* const normals_;
    Block* const blocks_;
    double units_[width] = {};
};

struct Kernel {
    template <int bytes>
    static TNSP_INLINE void run(const QrStack& stack, Index number, Workspace& space) {
        Factorisation<bytes / 8>(stack, number, space).decompose();
    }
};

}  // namespace

void householder_qr(const QrStack& stack, int threads, InstructionSet instructions) {
    const auto decompose = compiled_for<Kernel>(instructions);
    const int workers = static_cast<int>(std::min<Index>(threads, stack.count));
    std::vector<Workspace> spaces;
    for (int worker = 0; worker < workers; ++worker) {
        spaces.emplace_back(stack.rows, std::min(stack.rows, stack.columns));
    }
    parallel_for(stack.count, workers,
                 [&](Index number, int worker) { decompose(stack, number, spaces[worker]); });
}

}  // namespace tnsp
