"""Lowering a contraction to a stack of matrix products, copying as little as possible.

    left[loops, rows, inner] @ right[loops, inner, columns] -> result[loops, rows, columns]

GEMM takes any matrix with one unit stride, so modes that follow each other in memory can serve as
`rows`, `inner` or `columns` where they lie. All other modes become loops around the GEMM. When
that leaves the matrices too small, copying an operand is cheaper. A cost model decides.
"""

from collections.abc import Iterable, Iterator
from itertools import product
from math import prod
from typing import NamedTuple

from tnsp_gpu.backend.protocol import ContractionSpec, Operand, Shape

Modes = tuple[int, ...]

# Costs are in units of one multiply-add at GEMM's full rate. Only their ratios matter.
_CALL_COST = 3_000  # entering GEMM
_STREAM_COST = 8  # GEMM packing or storing one element
_COPY_COST = 30  # permuting one element
_COPY_START_COST = 30_000
_SUM_START_COST = 60_000


class MatrixLayout(NamedTuple):
    """How an operand becomes a stack of matrices: transpose, copy if `copied`, reshape."""

    axes: tuple[int, ...]
    copied: bool
    shape: Shape


class GemmPlan(NamedTuple):
    """The product, summed over `summed_axes` and reshaped, is transposed into the output."""

    swapped: bool
    """Whether the operands change places. The larger one always supplies the rows."""
    left: MatrixLayout
    right: MatrixLayout
    row_shape: Shape
    """The sizes of the modes that make up the rows."""
    product_shape: Shape
    summed_axes: tuple[int, ...]
    result_shape: Shape
    result_axes: tuple[int, ...]
    multiplications: int


class _Choice(NamedTuple):
    rows: Modes
    inner: Modes
    columns: Modes
    copy_left: bool
    copy_right: bool


def plan_gemm(spec: ContractionSpec) -> GemmPlan:
    """The cheapest lowering of a contraction whose operands are not empty."""
    left, right = spec.left, spec.right
    swapped = prod(right.shape) > prod(left.shape)
    if swapped:
        left, right = right, left
    sizes = spec.sizes()
    left_strides, right_strides = left.strides_by_mode(), right.strides_by_mode()
    summed = sizes.keys() - set(spec.output)

    choice = min(
        _choices(left_strides, right_strides, summed, sizes),
        key=lambda option: _cost(option, left, right, summed, sizes),
    )
    in_matrices = {*choice.rows, *choice.inner, *choice.columns}
    loops = tuple(m for m in left_strides | right_strides if m not in in_matrices)
    kept = [m for m in loops if m not in summed] + [*choice.rows, *choice.columns]
    kept += [m for m in spec.output if sizes[m] == 1]
    return GemmPlan(
        swapped=swapped,
        left=_layout(left, loops, choice.rows, choice.inner, choice.copy_left, sizes),
        right=_layout(right, loops, choice.inner, choice.columns, choice.copy_right, sizes),
        row_shape=tuple(sizes[m] for m in choice.rows),
        product_shape=(
            *(sizes[m] for m in loops),
            _volume(choice.rows, sizes),
            _volume(choice.columns, sizes),
        ),
        summed_axes=tuple(axis for axis, m in enumerate(loops) if m in summed),
        result_shape=tuple(sizes[m] for m in kept),
        result_axes=tuple(kept.index(m) for m in spec.output),
        multiplications=prod(sizes.values()),
    )


def _volume(modes: Iterable[int], sizes: dict[int, int]) -> int:
    return prod(sizes[mode] for mode in modes)


def _runs(modes: list[int], in_place: list[dict[int, int]], sizes: dict[int, int]) -> list[Modes]:
    """Cut `modes` into runs that fuse to one stride in each operand that is not copied."""
    runs: list[Modes] = []
    for mode in modes:
        if runs and all(s[runs[-1][-1]] == s[mode] * sizes[mode] for s in in_place):
            runs[-1] += (mode,)
        else:
            runs.append((mode,))
    return runs or [()]


def _is_matrix(strides: dict[int, int], first: Modes, second: Modes, sizes: dict[int, int]) -> bool:
    """Whether BLAS can read the two runs where they lie."""
    sides = sorted((strides[run[-1]], _volume(run, sizes)) for run in (first, second) if run)
    if len(sides) < 2:
        return all(stride > 0 for stride, _ in sides)
    (small_stride, length), (large_stride, _) = sides
    return small_stride == 1 and large_stride >= length


def _choices(
    left: dict[int, int], right: dict[int, int], summed: set[int], sizes: dict[int, int]
) -> Iterator[_Choice]:
    for copy_left, copy_right in product((False, True), repeat=2):
        left_in_place = [] if copy_left else [left]
        right_in_place = [] if copy_right else [right]
        inner_order = right if copy_left and not copy_right else left
        for rows, inner, columns in product(
            _runs([m for m in left if m not in right], left_in_place, sizes),
            _runs([m for m in inner_order if m in summed], left_in_place + right_in_place, sizes),
            _runs([m for m in right if m not in left], right_in_place, sizes),
        ):
            if (copy_left or _is_matrix(left, rows, inner, sizes)) and (
                copy_right or _is_matrix(right, inner, columns, sizes)
            ):
                yield _Choice(rows, inner, columns, copy_left, copy_right)


def _cost(
    choice: _Choice, left: Operand, right: Operand, summed: set[int], sizes: dict[int, int]
) -> float:
    m, k, n = (_volume(run, sizes) for run in (choice.rows, choice.inner, choice.columns))
    calls = prod(sizes.values()) // (m * k * n)
    cost: float = calls * (_CALL_COST + _STREAM_COST * (m * k + k * n + m * n))
    sides = ((left, choice.copy_left, m, k), (right, choice.copy_right, k, n))
    for operand, copied, height, width in sides:
        if copied:
            cost += _COPY_START_COST + _COPY_COST * prod(operand.shape)
        elif min(height, width) == 1 and not _has_unit_stride(operand, choice):
            cost += _COPY_COST * calls * height * width  # a strided vector misses the cache
    if _volume(summed, sizes) > k:
        partial_sums = calls * m * n
        avoided = sum(prod(operand.shape) for operand, copied, _, _ in sides if not copied)
        if partial_sums > avoided // 2:
            return float("inf")  # they would take about as much memory as the copies they avoid
        cost += _SUM_START_COST + _COPY_COST * partial_sums
    return cost


def _has_unit_stride(operand: Operand, choice: _Choice) -> bool:
    in_matrices = choice.rows + choice.inner + choice.columns
    strides = [s for m, s in zip(operand.modes, operand.strides, strict=True) if m in in_matrices]
    return not strides or 1 in strides


def _layout(
    operand: Operand, loops: Modes, first: Modes, second: Modes, copied: bool, sizes: dict[int, int]
) -> MatrixLayout:
    order = [mode for mode in loops + first + second if mode in operand.modes]
    order += [mode for mode in operand.modes if sizes[mode] == 1]
    loop_shape = (sizes[mode] if mode in operand.modes else 1 for mode in loops)
    return MatrixLayout(
        axes=tuple(operand.modes.index(mode) for mode in order),
        copied=copied,
        shape=(*loop_shape, _volume(first, sizes), _volume(second, sizes)),
    )
