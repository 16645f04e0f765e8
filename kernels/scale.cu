// Multiplies a strided array by up to MAX_FACTORS broadcast factors, such as the weights on
// several bonds, in one pass over its memory. The target is in C order.
//
// Define REAL as float or double, and IS_COMPLEX as 0 or 1. Any launch in one dimension will do.

#include "layouts.cuh"

#if IS_COMPLEX
struct alignas(2 * sizeof(REAL)) Item {
    REAL real, imag;
};

__device__ __forceinline__ Item times(Item item, const char* factor, bool factor_is_complex) {
    if (factor_is_complex) {
        const Item other = *reinterpret_cast<const Item*>(factor);
        return {item.real * other.real - item.imag * other.imag,
                item.real * other.imag + item.imag * other.real};
    }
    const REAL weight = *reinterpret_cast<const REAL*>(factor);
    return {item.real * weight, item.imag * weight};
}
#else
using Item = REAL;

__device__ __forceinline__ Item times(Item item, const char* factor, bool) {
    return item * *reinterpret_cast<const REAL*>(factor);
}
#endif

extern "C" __global__ void scale(Item* __restrict__ target, const char* __restrict__ source,
                                 const Scaling layout, const char* factor0, const char* factor1,
                                 const char* factor2, const char* factor3, const char* factor4,
                                 const char* factor5, const char* factor6, const char* factor7) {
    const unsigned volume = layout.volume;
    for (unsigned element = blockIdx.x * blockDim.x + threadIdx.x; element < volume;
         element += gridDim.x * blockDim.x) {
        // The loops over factors are unrolled, so that these stay in registers.
        const char* factors[MAX_FACTORS] = {factor0, factor1, factor2, factor3,
                                            factor4, factor5, factor6, factor7};
        const char* address = source;
        unsigned position = element;
        for (int axis = 0; axis < layout.rank; ++axis) {
            const unsigned size = layout.sizes[axis];
            const unsigned index = position % size;
            position /= size;
            address += index * layout.source_strides[axis];
#pragma unroll
            for (int k = 0; k < MAX_FACTORS; ++k) {
                if (k < layout.factor_count) factors[k] += index * layout.factor_strides[k][axis];
            }
        }

        Item item = *reinterpret_cast<const Item*>(address);
#pragma unroll
        for (int k = 0; k < MAX_FACTORS; ++k) {
            if (k < layout.factor_count) {
                item = times(item, factors[k], layout.complex_factors >> k & 1);
            }
        }
        target[element] = item;
    }
}
