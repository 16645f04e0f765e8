// Orthonormal columns for a contiguous stack of matrices, by the method of gram_schmidt.cpp.
// cuSOLVER has no batched QR. Here a block takes a matrix, and its threads take columns or rows.
//
// Define REAL as float or double, and IS_COMPLEX as 0 or 1. Any launch in one dimension will do.

#include "layouts.cuh"

constexpr int PARTS = 1 + IS_COMPLEX;
constexpr REAL TINY = sizeof(REAL) == 4 ? 1.2e-38 : 2.3e-308;

extern "C" __global__ void orthonormalise(REAL* target, const REAL* __restrict__ source,
                                          const int count, const int rows, const int columns) {
    __shared__ REAL overlaps[MAX_COLUMNS * PARTS];
    const int thread = threadIdx.x, threads = blockDim.x, width = columns * PARTS;

    for (long long matrix = blockIdx.x; matrix < count; matrix += gridDim.x) {
        const REAL* given = source + matrix * rows * width;
        REAL* q = target + matrix * rows * width;
        // At unit scale, no square overflows.
        for (int j = thread * PARTS; j < width; j += threads * PARTS) {
            REAL largest = TINY;
            for (int i = 0; i < rows * PARTS; ++i) {
                const REAL value = given[i / PARTS * width + j + i % PARTS];
                largest = value > largest ? value : -value > largest ? -value : largest;
            }
            for (int i = 0; i < rows * PARTS; ++i) {
                const int place = i / PARTS * width + j + i % PARTS;
                q[place] = given[place] / largest;
            }
        }
        __syncthreads();

        for (int step = 0; step < 2 * columns; ++step) {
            const int j = step / 2 * PARTS;
            for (int k = thread * PARTS; k <= j; k += threads * PARTS) {
                REAL real = 0, imag = 0;
                for (const REAL* row = q; row < q + rows * width; row += width) {
                    real += row[k] * row[j];
                    if (IS_COMPLEX) {
                        real += row[k + 1] * row[j + 1];
                        imag += row[k] * row[j + 1] - row[k + 1] * row[j];
                    }
                }
                overlaps[k] = real;
                if (IS_COMPLEX) overlaps[k + 1] = imag;
            }
            __syncthreads();

            REAL factor = 1;
            if (step % 2) {
                REAL after = overlaps[j];
                for (int k = 0; k < j; ++k) after -= overlaps[k] * overlaps[k];
                const bool independent = 4 * after > overlaps[j] && after > TINY * REAL(1e8);
                factor = independent ? 1 / sqrt(after) : 0;
            }
            for (int i = thread; i < rows; i += threads) {
                REAL* row = q + i * width;
                REAL real = 0, imag = 0;
                for (int k = 0; k < j; k += PARTS) {
                    real += row[k] * overlaps[k];
                    if (IS_COMPLEX) {
                        real -= row[k + 1] * overlaps[k + 1];
                        imag += row[k] * overlaps[k + 1] + row[k + 1] * overlaps[k];
                    }
                }
                row[j] = (row[j] - real) * factor;
                if (IS_COMPLEX) row[j + 1] = (row[j + 1] - imag) * factor;
            }
            __syncthreads();
        }
    }
}
