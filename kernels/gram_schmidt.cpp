// Classical Gram-Schmidt, run twice on every column. If the second pass halves a column, what was
// left of it was rounding error (Kahan and Parlett), and it becomes zero.
#include "gram_schmidt.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <memory>

#include "dispatch.hpp"
#include "parallel.hpp"

namespace tnsp {
namespace {

// `parts` is 2 for complex numbers, whose real and imaginary parts lie in separate vectors.
template <class Real, int parts, int bytes>
class Group {
    typedef Real Vector __attribute__((vector_size(bytes), may_alias));
    static constexpr Index lanes = bytes / sizeof(Real);
    static constexpr Real tiny = std::numeric_limits<Real>::min();

public:
    TNSP_INLINE Group(const ColumnStack& stack, Index first, CacheLine* space)
        : m_(stack.rows),
          n_(stack.columns),
          used_(std::min(lanes, stack.count - first)),
          source_(reinterpret_cast<const Real*>(stack.source) + first * m_ * n_ * parts),
          target_(reinterpret_cast<Real*>(stack.target) + first * m_ * n_ * parts),
          work_(reinterpret_cast<Vector*>(space)),
          overlaps_(work_ + m_ * n_ * parts) {}

    TNSP_INLINE void orthonormalise() {
        const Index size = m_ * n_ * parts;
        Real* const elements = reinterpret_cast<Real*>(work_);
        for (Index lane = 0; lane < lanes; ++lane) {
            const Real* matrix = source_ + std::min(lane, used_ - 1) * size;
            for (Index i = 0; i < size; ++i) elements[i * lanes + lane] = matrix[i];
        }
        for (Index j = 0; j < n_; ++j) {
            bring_to_unit_scale(j);
            find_overlaps(j, j);
            subtract_overlaps(j);
            find_overlaps(j, j + 1);
            subtract_overlaps(j);
            normalise(j);
        }
        for (Index lane = 0; lane < used_; ++lane) {
            Real* matrix = target_ + lane * size;
            for (Index i = 0; i < size; ++i) matrix[i] = elements[i * lanes + lane];
        }
    }

private:
    TNSP_INLINE Vector* at(Index i, Index j) const { return work_ + (i * n_ + j) * parts; }

    TNSP_INLINE void multiply(Index j, const Vector& factor) {
        for (Index i = 0; i < m_; ++i) {
            for (int part = 0; part < parts; ++part) at(i, j)[part] *= factor;
        }
    }

    TNSP_INLINE void bring_to_unit_scale(Index j) {
        Vector largest = Vector{} + tiny;
        for (Index i = 0; i < m_; ++i) {
            for (int part = 0; part < parts; ++part) {
                const Vector value = at(i, j)[part], size = value < 0 ? -value : value;
                largest = size > largest ? size : largest;
            }
        }
        multiply(j, 1 / largest);
    }

    // Of column j with the columns before `end`, several at once to hide the adder's latency.
    TNSP_INLINE void find_overlaps(Index j, Index end) {
        Index k = 0;
        for (; k + 4 <= end; k += 4) find_overlaps<4>(j, k);
        for (; k + 2 <= end; k += 2) find_overlaps<2>(j, k);
        if (k < end) find_overlaps<1>(j, k);
    }

    template <int width>
    TNSP_INLINE void find_overlaps(Index j, Index first) {
        Vector sums[width * parts] = {};
        for (Index i = 0; i < m_; ++i) {
            const Vector *v = at(i, j), *q = at(i, first);
            for (int k = 0; k < width * parts; k += parts) {
                sums[k] += q[k] * v[0];
                if constexpr (parts == 2) {
                    sums[k] += q[k + 1] * v[1];
                    sums[k + 1] += q[k] * v[1] - q[k + 1] * v[0];
                }
            }
        }
        for (int k = 0; k < width * parts; ++k) overlaps_[first * parts + k] = sums[k];
    }

    TNSP_INLINE void subtract_overlaps(Index j) {
        for (Index i = 0; i < m_; ++i) {
            const Vector *q = at(i, 0), *c = overlaps_;
            Vector sum[parts] = {};
            for (Index k = 0; k < j * parts; k += parts) {
                sum[0] += q[k] * c[k];
                if constexpr (parts == 2) {
                    sum[0] -= q[k + 1] * c[k + 1];
                    sum[1] += q[k] * c[k + 1] + q[k + 1] * c[k];
                }
            }
            for (int part = 0; part < parts; ++part) at(i, j)[part] -= sum[part];
        }
    }

    TNSP_INLINE void normalise(Index j) {
        const Vector before = overlaps_[j * parts];
        Vector after = before, factor;
        for (Index k = 0; k < j * parts; ++k) after -= overlaps_[k] * overlaps_[k];
        for (Index lane = 0; lane < lanes; ++lane) {
            const bool independent = 4 * after[lane] > before[lane] && after[lane] > tiny * 1e8;
            factor[lane] = independent ? 1 / std::sqrt(after[lane]) : 0;
        }
        multiply(j, factor);
    }

    const Index m_, n_, used_;
    const Real* const source_;
    Real* const target_;
    Vector *const work_, *const overlaps_;
};

struct Kernel {
    template <int bytes>
    static TNSP_INLINE void run(const ColumnStack& stack, Index first, CacheLine* space) {
        if (stack.is_double && stack.is_complex) {
            Group<double, 2, bytes>(stack, first, space).orthonormalise();
        } else if (stack.is_double) {
            Group<double, 1, bytes>(stack, first, space).orthonormalise();
        } else if (stack.is_complex) {
            Group<float, 2, bytes>(stack, first, space).orthonormalise();
        } else {
            Group<float, 1, bytes>(stack, first, space).orthonormalise();
        }
    }
};

}  // namespace

void orthonormalise(const ColumnStack& stack, int threads, InstructionSet instructions) {
    const auto kernel = compiled_for<Kernel>(instructions);
    const Index lanes = instructions.vector_bytes / (stack.is_double ? 8 : 4);
    const Index groups = (stack.count + lanes - 1) / lanes;
    const int workers = static_cast<int>(std::min<Index>(threads, groups));
    const Index lines = (stack.rows + 1) * stack.columns * (stack.is_complex ? 2 : 1);
    const std::unique_ptr<CacheLine[]> spaces(new CacheLine[workers * lines]);
    parallel_for(groups, workers, [&](Index group, int worker) {
        kernel(stack, group * lanes, spaces.get() + worker * lines);
    });
}

}  // namespace tnsp
