// One-sided Jacobi: pairs of columns are rotated until all are orthogonal, so that A V = U S.
// It has no pivots and no data-dependent branches, which lets every lane follow the same steps.
// At this size LAPACK spends most of its time on bookkeeping.
#include "jacobi_svd.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstring>
#include <limits>
#include <numeric>
#include <vector>

#include "dispatch.hpp"
#include "parallel.hpp"

namespace tnsp {
namespace {

constexpr int max_sweeps = 40;
constexpr double epsilon = std::numeric_limits<double>::epsilon();
// The largest element is scaled to about 1, so a column of this squared norm is rounding noise.
constexpr double negligible = epsilon * epsilon / 64;

struct Workspace {
    std::vector<CacheLine> lines;
    std::vector<Index> seats, turns, order;

    Workspace(Index rows, Index columns)
        : lines(columns * (2 * rows + columns + 4) + 2),
          seats(columns + 1),
          turns(columns),
          order(columns) {}
};

template <int lanes>
class Group {
    using Vector = typename Doubles<lanes>::Vector;

public:
    TNSP_INLINE Group(const SvdStack& stack, Index first, Workspace& space)
        : stack_(stack),
          first_(first),
          used_(std::min<Index>(lanes, stack.count - first)),
          m_(stack.rows),
          n_(stack.columns),
          space_(space),
          work_(reinterpret_cast<Vector*>(space.lines.data())),
          sorted_(work_ + n_ * (m_ + n_)),
          squares_(sorted_ + n_ * m_),
          signs_(squares_ + n_),
          cosines_(signs_ + n_),
          sines_(cosines_ + n_ + 1) {}

    TNSP_INLINE bool decompose() {
        load();
        int sweep = 0;
        while (rotate_all_pairs()) {
            if (++sweep == max_sweeps) return false;
        }
        store_sorted();
        store_left_vectors();
        return true;
    }

private:
    // A column of A, followed by the same column of V.
    TNSP_INLINE Vector* column(Index j) const { return work_ + j * (m_ + n_); }

    // Results go through references: vectors passed by value would change the calling convention.
    static TNSP_INLINE void dot(Vector& sum, const Vector* x, const Vector* y, Index length) {
        Vector even{}, odd{};
        Index i = 0;
        for (; i + 1 < length; i += 2) {
            even += x[i] * y[i];
            odd += x[i + 1] * y[i + 1];
        }
        if (i < length) even += x[i] * y[i];
        sum = even + odd;
    }

    static TNSP_INLINE void take_root(Vector& x) {
        for (int lane = 0; lane < lanes; ++lane) x[lane] = __builtin_sqrt(x[lane]);
    }

    TNSP_INLINE void load() {
        std::fill_n(work_, n_ * (m_ + n_), Vector{});
        for (Index lane = 0; lane < used_; ++lane) {
            const double* matrix = stack_.matrices + (first_ + lane) * m_ * n_;
            double largest = 0;
            for (Index i = 0; i < m_ * n_; ++i) largest = std::max(largest, std::abs(matrix[i]));
            std::frexp(largest, &exponents_[lane]);
            // In two factors, since one power of two cannot span the subnormal numbers too.
            const double half = std::ldexp(1.0, -exponents_[lane] / 2);
            const double rest = std::ldexp(1.0, -exponents_[lane] + exponents_[lane] / 2);
            for (Index i = 0; i < m_; ++i) {
                for (Index j = 0; j < n_; ++j) column(j)[i][lane] = matrix[i * n_ + j] * half * rest;
            }
        }
        for (Index j = 0; j < n_; ++j) column(j)[m_ + j] += 1;
    }

    // One sweep, as a round-robin tournament: the pairs of a round share no column, so their
    // square roots and divisions overlap. Returns whether any pair was not yet orthogonal.
    TNSP_INLINE bool rotate_all_pairs() {
        const Index seated = n_ + n_ % 2;
        Index* seats = space_.seats.data();
        std::iota(seats, seats + seated, 0);
        Index* turns = space_.turns.data();
        bool turned = false;
        for (Index round = 1; round < seated; ++round) {
            for (Index table = 0; table < seated / 2; ++table) {
                const Index p = seats[table], q = seats[seated - 1 - table];
                turns[table] = p < n_ && q < n_ && find_rotation(table, column(p), column(q));
            }
            for (Index table = 0; table < seated / 2; ++table) {
                if (!turns[table]) continue;
                turned = true;
                const Vector c = cosines_[table], s = sines_[table];
                Vector *x = column(seats[table]), *y = column(seats[seated - 1 - table]);
                for (Index i = 0; i < m_ + n_; ++i) {
                    const Vector a = x[i], b = y[i];
                    x[i] = c * a - s * b;
                    y[i] = s * a + c * b;
                }
            }
            std::rotate(seats + 1, seats + 2, seats + seated);
        }
        return turned;
    }

    // Returns whether the columns need turning in any lane.
    TNSP_INLINE bool find_rotation(Index table, const Vector* x, const Vector* y) {
        Vector xx{}, yy{}, xy{};
        for (Index i = 0; i < m_; ++i) {
            xx += x[i] * x[i];
            yy += y[i] * y[i];
            xy += x[i] * y[i];
        }
        // A loop over the lanes, because compilers take comparisons of generic vectors apart.
        alignas(64) double values[3][lanes];
        std::memcpy(values[0], &xx, sizeof xx);
        std::memcpy(values[1], &yy, sizeof yy);
        std::memcpy(values[2], &xy, sizeof xy);
        double* __restrict cosines = reinterpret_cast<double*>(cosines_ + table);
        double* __restrict sines = reinterpret_cast<double*>(sines_ + table);
        const double tolerance = m_ * epsilon * epsilon;
        int turning = 0;
#pragma GCC unroll 1
        for (int lane = 0; lane < lanes; ++lane) {
            const double a = values[0][lane], b = values[1][lane], c = values[2][lane];
            const bool turns = (c * c > tolerance * a * b) & (a > negligible) & (b > negligible);
            // The smaller of the two angles: tan = coupling / (gap ± hypot(gap, coupling)).
            const double coupling = turns ? 2 * c : 0, gap = turns ? b - a : 1;
            const double radius = std::sqrt(gap * gap + coupling * coupling);
            const double adjacent = std::abs(gap) + radius;
            const double inverse = 1 / std::sqrt(2 * radius * adjacent);
            cosines[lane] = adjacent * inverse;
            sines[lane] = coupling * std::copysign(inverse, gap);
            turning |= turns;
        }
        return turning;
    }

    // Writes s and vh, and leaves the columns of U S in `sorted_`.
    TNSP_INLINE void store_sorted() {
        for (Index j = 0; j < n_; ++j) dot(squares_[j], column(j), column(j), m_);
        std::fill_n(sorted_, n_ * m_, Vector{});
        std::vector<Index>& order = space_.order;
        for (Index lane = 0; lane < used_; ++lane) {
            const double* squares = reinterpret_cast<const double*>(squares_) + lane;
            std::iota(order.begin(), order.end(), 0);
            std::sort(order.begin(), order.end(), [squares](Index a, Index b) {
                const double x = squares[a * lanes], y = squares[b * lanes];
                return x > y || (x == y && a < b);
            });
            double* s = stack_.s + (first_ + lane) * n_;
            double* vh = stack_.vh + (first_ + lane) * n_ * n_;
            for (Index j = 0; j < n_; ++j) {
                const Vector* source = column(order[j]);
                s[j] = std::ldexp(std::sqrt(squares[order[j] * lanes]), exponents_[lane]);
                for (Index i = 0; i < m_; ++i) sorted_[j * m_ + i][lane] = source[i][lane];
                for (Index i = 0; i < n_; ++i) vh[j * n_ + i] = source[m_ + i][lane];
            }
        }
    }

    // Dividing by s would leave the columns of zero and of noise without a direction. Householder
    // QR gives the same vectors for the others, and completes them to an orthonormal set.
    TNSP_INLINE void store_left_vectors() {
        for (Index j = 0; j < n_; ++j) {
            Vector* normal = sorted_ + j * m_ + j;
            Vector norm;
            dot(norm, normal, normal, m_ - j);
            take_root(norm);
            signs_[j] = normal[0] < 0 ? Vector{} + 1 : Vector{} - 1;
            normal[0] -= signs_[j] * norm;
            const Vector half_square = -signs_[j] * norm * normal[0];
            squares_[j] = half_square > negligible * negligible ? 1 / half_square : Vector{};
            for (Index later = j + 1; later < n_; ++later) reflect(j, sorted_ + later * m_);
        }
        for (Index j = 0; j < n_; ++j) {
            std::fill_n(work_, m_, Vector{});
            work_[j] = signs_[j];
            for (Index earlier = j; earlier >= 0; --earlier) reflect(earlier, work_);
            for (Index lane = 0; lane < used_; ++lane) {
                double* u = stack_.u + (first_ + lane) * m_ * n_;
                for (Index i = 0; i < m_; ++i) u[i * n_ + j] = work_[i][lane];
            }
        }
    }

    TNSP_INLINE void reflect(Index j, Vector* target) const {
        const Vector* normal = sorted_ + j * m_;
        Vector overlap;
        dot(overlap, normal + j, target + j, m_ - j);
        overlap *= squares_[j];
        for (Index i = j; i < m_; ++i) target[i] -= overlap * normal[i];
    }

    const SvdStack& stack_;
    const Index first_, used_, m_, n_;
    Workspace& space_;
    Vector *const work_, *const sorted_, *const squares_, *const signs_;
    Vector *const cosines_, *const sines_;
    int exponents_[lanes] = {};
};

struct Kernel {
    template <int bytes>
    static TNSP_INLINE bool run(const SvdStack& stack, Index first, Workspace& space) {
        return Group<bytes / 8>(stack, first, space).decompose();
    }
};

}  // namespace

bool jacobi_svd(const SvdStack& stack, int threads, InstructionSet instructions) {
    const auto decompose = compiled_for<Kernel>(instructions);
    const Index lanes = instructions.vector_bytes / 8, groups = (stack.count + lanes - 1) / lanes;
    const int workers = static_cast<int>(std::min<Index>(threads, groups));
    std::vector<Workspace> spaces(workers, Workspace(stack.rows, stack.columns));
    std::atomic<bool> converged{true};
    parallel_for(groups, workers, [&](Index group, int worker) {
        if (!decompose(stack, group * lanes, spaces[worker])) converged = false;
    });
    return converged;
}

}  // namespace tnsp
