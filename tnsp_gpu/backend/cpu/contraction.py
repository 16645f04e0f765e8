"""Running a GEMM plan on the host."""

from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cpu import long_sums, native_contraction
from tnsp_gpu.backend.cpu.arrays import copy
from tnsp_gpu.backend.cpu.permute import copy_into
from tnsp_gpu.backend.cpu.recycling import without_spares
from tnsp_gpu.backend.cpu.threads import parallel_map
from tnsp_gpu.backend.gemm import GemmPlan, MatrixLayout, plan_gemm
from tnsp_gpu.backend.protocol import Contraction, ContractionSpec, Shape

Block = tuple[slice, ...]

_BLOCK_BYTES = 1 << 19  # a block of the operand and of the result stay in a core's own cache
_BLOCK_ROWS = 512  # GEMM packs the other operand once for each block; this many rows hide that
_SHARED_MULTIPLICATIONS = 4_000_000  # less work does not repay waking a thread


def plan_contraction(spec: ContractionSpec) -> Contraction:
    if spec.is_empty():
        return lambda left, right: np.zeros(spec.result_shape(), spec.dtype)
    return long_sums.plan_contraction(spec, _plan_whole)


def _plan_whole(spec: ContractionSpec) -> Contraction:
    return native_contraction.plan_contraction(spec, otherwise=_plan_with_blas)


def _plan_with_blas(spec: ContractionSpec) -> Contraction:
    plan = plan_gemm(spec)
    blocks = _blocks(plan, spec.dtype.itemsize)
    outer_product = plan.left.shape[-1] == 1
    multiply = np.multiply if outer_product else np.matmul

    @without_spares
    def contract(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
        if plan.swapped:
            left, right = right, left
        if blocks:
            result = _multiply_in_blocks(plan, blocks, multiply, left, _matrices(right, plan.right))
        else:
            result = multiply(_matrices(left, plan.left), _matrices(right, plan.right), order="C")
        if plan.summed_axes:
            result = long_sums.total(result, plan.summed_axes).astype(spec.dtype, copy=False)
        return result.reshape(plan.result_shape).transpose(plan.result_axes)

    return contract


def _matrices(array: NDArray[Any], layout: MatrixLayout) -> NDArray[Any]:
    array = array.transpose(layout.axes)
    return (copy(array) if layout.copied else array).reshape(layout.shape)


def _blocks(plan: GemmPlan, itemsize: int) -> list[Block]:
    """Ranges of the loop and row modes to multiply separately; none if one call is better."""
    *loops, rows, columns = plan.product_shape
    if plan.multiplications < _SHARED_MULTIPLICATIONS or not (loops or plan.left.copied):
        return []
    block_rows = max(_BLOCK_BYTES // (itemsize * (plan.left.shape[-1] + columns)), _BLOCK_ROWS)
    if not plan.left.copied:
        block_rows = max(block_rows, rows)
    shape: Shape = (*loops, *plan.row_shape)
    # A few rows with a long inner mode are a block's worth of work too.
    block_rows = min(block_rows, max(prod(shape) // 8, min(rows, block_rows)))

    cut = next(axis for axis in range(len(shape) + 1) if prod(shape[axis:]) <= block_rows)
    if cut == 0:
        return []
    size = shape[cut - 1]
    count = -(-size // (block_rows // prod(shape[cut:])))
    ranges = [[slice(i, i + 1) for i in range(outer)] for outer in shape[: cut - 1]]
    ranges.append([slice(i * size // count, (i + 1) * size // count) for i in range(count)])
    return list(product(*ranges))


def _multiply_in_blocks(
    plan: GemmPlan, blocks: list[Block], multiply: np.ufunc, left: NDArray[Any], right: NDArray[Any]
) -> NDArray[Any]:
    """Permute and multiply one block at a time, so that `left` is never copied whole."""
    *loops, _, columns = plan.product_shape
    *left_loops, _, inner = plan.left.shape
    rank = len(loops)
    result = np.empty((*loops, *plan.row_shape, columns), left.dtype)

    left = left.transpose(plan.left.axes)
    present = sum(size > 1 for size in left_loops) + len(plan.row_shape)
    left = left.reshape(*left_loops, *plan.row_shape, *left.shape[present:])

    def multiply_block(block: Block) -> None:
        left_block, target = _part(left, block), result[block]
        if plan.left.copied:
            packed = np.empty(left_block.shape, left.dtype)
            copy_into(left_block, packed, 1)
            left_block = packed
        multiply(
            left_block.reshape(*left_block.shape[:rank], -1, inner),
            _part(right, block[:rank]),
            out=target.reshape(*target.shape[:rank], -1, columns),
        )

    parallel_map(multiply_block, blocks)
    return result


def _part(array: NDArray[Any], block: Block) -> NDArray[Any]:
    """The block of an operand that is broadcast along its axes of size 1."""
    ranges = zip(block, array.shape, strict=False)
    return array[tuple(part if size > 1 else slice(None) for part, size in ranges)]
