"""Running a GEMM plan on cuBLAS."""

from collections.abc import Callable

import cupy

from tnsp_gpu.backend.gemm import MatrixLayout, plan_gemm
from tnsp_gpu.backend.protocol import Array, Contraction, ContractionSpec

Copy = Callable[[Array], Array]


def plan_cublas(spec: ContractionSpec, copy: Copy) -> Contraction:
    plan = plan_gemm(spec)
    outer_product = plan.left.shape[-1] == 1

    def contract(left: Array, right: Array) -> Array:
        if plan.swapped:
            left, right = right, left
        left, right = _matrices(left, plan.left, copy), _matrices(right, plan.right, copy)
        result = cupy.multiply(left, right) if outer_product else _product(left, right, copy)
        if plan.summed_axes:
            result = cupy.sum(result, axis=plan.summed_axes, dtype=spec.dtype)
        return result.reshape(plan.result_shape).transpose(plan.result_axes)

    return contract


def _matrices(array: Array, layout: MatrixLayout, copy: Copy) -> Array:
    array = array.transpose(layout.axes)
    return (copy(array) if layout.copied else array).reshape(layout.shape)


def _product(left: Array, right: Array, copy: Copy) -> Array:
    """`left` is the larger operand."""
    if left.ndim == 2:
        return cupy.matmul(left, right)
    # CuPy copies a stack that is not in C order, so a transposed one is multiplied as it lies.
    flipped = not left.flags.c_contiguous and left.swapaxes(-1, -2).flags.c_contiguous
    if flipped:
        left, right = right.swapaxes(-1, -2), left.swapaxes(-1, -2)
    left, right = (array if array.flags.c_contiguous else copy(array) for array in (left, right))
    result = cupy.matmul(left, right)
    return result.swapaxes(-1, -2) if flipped else result
