"""Running a GEMM plan on cuBLAS."""

from collections.abc import Callable
from math import prod
from typing import Any

import cupy
from numpy.typing import NDArray

from tnsp_gpu.backend.cuda.layouts import phantom
from tnsp_gpu.backend.gemm import GemmPlan, MatrixLayout, plan_gemm
from tnsp_gpu.backend.protocol import Array, Contraction, ContractionSpec, Operand

Copy = Callable[[Array], Array]


def plan_cublas(spec: ContractionSpec, copy: Copy) -> Contraction:
    plan = plan_gemm(spec)
    if not _suits_cupy(plan, spec):
        plan = plan_gemm(spec._replace(left=_to_copy(spec.left), right=_to_copy(spec.right)))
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


def _suits_cupy(plan: GemmPlan, spec: ContractionSpec) -> bool:
    """The planner loops around GEMM to save copies, which CuPy may then make all the same."""
    if len(plan.left.shape) == 2 or plan.left.shape[-1] == 1:
        return True
    operands = (spec.right, spec.left) if plan.swapped else (spec.left, spec.right)
    left, right = map(_phantom_matrices, operands, (plan.left, plan.right))
    if _is_flipped(left):
        left, right = left.swapaxes(-1, -2), right.swapaxes(-1, -2)
    extra = left.size * plan.left.copied
    extra += right.size * (plan.right.copied + (not right.flags.c_contiguous))
    extra += prod(plan.product_shape) if plan.summed_axes else 0
    return left.flags.c_contiguous and extra <= left.size + right.size


def _phantom_matrices(operand: Operand, layout: MatrixLayout) -> NDArray[Any]:
    """An array that is never read, laid out as `_matrices` will give it."""
    if layout.copied:
        strides = [prod(layout.shape[axis + 1 :]) for axis in range(len(layout.shape))]
        return phantom(layout.shape, strides)
    whole = phantom(operand.shape, operand.strides)
    return whole.transpose(layout.axes).reshape(layout.shape, copy=False)


def _to_copy(operand: Operand) -> Operand:
    """GEMM cannot read negative strides, so the planner copies. It still sees their order."""
    return operand._replace(strides=tuple(-abs(stride) for stride in operand.strides))


def _matrices(array: Array, layout: MatrixLayout, copy: Copy) -> Array:
    array = array.transpose(layout.axes)
    if layout.copied and not array.flags.c_contiguous:
        array = copy(array)
    return array.reshape(layout.shape)


def _is_flipped(stack: Array) -> bool:
    return not stack.flags.c_contiguous and stack.swapaxes(-1, -2).flags.c_contiguous


def _product(left: Array, right: Array, copy: Copy) -> Array:
    """`left` is the larger operand."""
    if left.ndim == 2:
        return cupy.matmul(left, right)
    # CuPy copies a stack that is not in C order, so a transposed one is multiplied as it lies.
    flipped = _is_flipped(left)
    if flipped:
        left, right = right.swapaxes(-1, -2), left.swapaxes(-1, -2)
    left, right = (array if array.flags.c_contiguous else copy(array) for array in (left, right))
    result = cupy.matmul(left, right)
    return result.swapaxes(-1, -2) if flipped else result
