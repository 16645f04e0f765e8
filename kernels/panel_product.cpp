#include "panel_product.hpp"

#include <type_traits>

#include "dispatch.hpp"

#define TNSP_UNROLL _Pragma("GCC unroll 8")

namespace tnsp {

#if defined(__x86_64__)
namespace {

template <class Real, int bytes>
struct Register {
    typedef Real Value __attribute__((vector_size(bytes)));
    typedef Real InMemory __attribute__((vector_size(bytes), aligned(1), may_alias));
};

template <class Real>
struct Scalar {
    typedef Real Value;
    typedef Real InMemory __attribute__((aligned(1), may_alias));
};

template <class Real, int bytes, int vectors>
struct ResultTile {
    using Types = std::conditional_t<bytes == sizeof(Real), Scalar<Real>, Register<Real, bytes>>;
    using Vector = typename Types::Value;
    using VectorInMemory = typename Types::InMemory;
    using RealInMemory = typename Scalar<Real>::InMemory;
    static constexpr int rows = tile_rows(bytes, vectors), lanes = bytes / sizeof(Real);

    Vector sums[rows][vectors];
    const char* left_rows[rows];

    TNSP_INLINE void start(const PanelProduct<Real>& product, Index first_row) {
        TNSP_UNROLL for (int r = 0; r < rows; ++r) {
            // Rows past the edge repeat the last one, and are not stored.
            const Index row = std::min(first_row + r, product.rows - 1);
            left_rows[r] = product.left + product.row_offsets[row];
            TNSP_UNROLL for (int v = 0; v < vectors; ++v) sums[r][v] = Vector{};
        }
    }

    TNSP_INLINE void add(Index inner_offset, const Real* panel_row) {
        Vector right[vectors];
        TNSP_UNROLL for (int v = 0; v < vectors; ++v) {
            right[v] = *reinterpret_cast<const VectorInMemory*>(panel_row + v * lanes);
        }
        TNSP_UNROLL for (int r = 0; r < rows; ++r) {
            const Real left = *reinterpret_cast<const RealInMemory*>(left_rows[r] + inner_offset);
            TNSP_UNROLL for (int v = 0; v < vectors; ++v) sums[r][v] += left * right[v];
        }
    }

    TNSP_INLINE void store(const PanelProduct<Real>& product, Index first_row) {
        const Index stride = product.result_stride, last = product.last_vector_column;
        const Index stored_rows = product.rows - first_row;
        const bool accumulate = product.accumulate;
        Real* row = product.result + first_row * stride;
        TNSP_UNROLL for (int r = 0; r < rows; ++r, row += stride) {
            if (r >= stored_rows) break;
            VectorInMemory* targets[vectors];
            TNSP_UNROLL for (int v = 0; v < vectors; ++v) {
                const Index column = v + 1 < vectors ? v * lanes : last;
                targets[v] = reinterpret_cast<VectorInMemory*>(row + column);
            }
            if (accumulate) {
                TNSP_UNROLL for (int v = 0; v < vectors; ++v) sums[r][v] += *targets[v];
            }
            TNSP_UNROLL for (int v = 0; v < vectors; ++v) *targets[v] = sums[r][v];
        }
    }
};

template <class Real, int bytes, int vectors>
TNSP_INLINE void multiply(PanelProduct<Real>& product) {
    using Tile = ResultTile<Real, bytes, vectors>;
    constexpr Index width = vectors * Tile::lanes, steps = Prefetches::steps_per_burst;
    const std::uintptr_t* line = product.prefetches.next;
    for (Index first_row = 0; first_row < product.rows; first_row += Tile::rows) {
        Tile tile;
        tile.start(product, first_row);
        const Real* panel = product.panel;
        const Index* offset = product.inner_offsets;
        const Index* const end = offset + product.depth;
        for (; end - offset >= steps; offset += steps, panel += steps * width) {
            if (line < product.prefetches.end) {
                for (Index i = product.prefetches.burst; i > 0; --i) {
                    __builtin_prefetch(reinterpret_cast<const void*>(*line++), 0, 2);
                }
            }
            TNSP_UNROLL for (Index i = 0; i < steps; ++i) tile.add(offset[i], panel + i * width);
        }
        for (; offset < end; ++offset, panel += width) tile.add(*offset, panel);
        tile.store(product, first_row);
    }
    product.prefetches.next = line;
}

template <class Real, int bytes, int vectors>
TNSP_AVX2 void multiply_avx2(PanelProduct<Real>& product) {
    multiply<Real, bytes, vectors>(product);
}

template <class Real, int vectors>
TNSP_AVX512 void multiply_avx512(PanelProduct<Real>& product) {
    multiply<Real, 64, vectors>(product);
}

template <class Real, int bytes, int most_vectors>
PanelKernel<Real> kernel_of_width(int vectors) {
    if constexpr (most_vectors > 1) {
        if (vectors < most_vectors) return kernel_of_width<Real, bytes, most_vectors - 1>(vectors);
    }
    if constexpr (bytes == 64) {
        return multiply_avx512<Real, most_vectors>;
    } else {
        return multiply_avx2<Real, bytes, most_vectors>;
    }
}

}  // namespace

template <class Real>
PanelKernel<Real> panel_kernel(int vector_bytes, int vectors) {
    if (vector_bytes == 64) return kernel_of_width<Real, 64, 5>(vectors);
    if (vector_bytes == 32) return kernel_of_width<Real, 32, 3>(vectors);
    if (vector_bytes == 16) return kernel_of_width<Real, 16, 2>(vectors);
    return kernel_of_width<Real, sizeof(Real), 16 / sizeof(Real) - 1>(vectors);
}
#else
template <class Real>
PanelKernel<Real> panel_kernel(int, int) {
    return {};  // never asked for: see can_contract
}
#endif

template PanelKernel<float> panel_kernel(int, int);
template PanelKernel<double> panel_kernel(int, int);

}  // namespace tnsp
