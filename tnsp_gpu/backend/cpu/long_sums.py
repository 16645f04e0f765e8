"""Long sums in single precision, which lose digits in proportion to their length.

They are cut into runs, whose totals are added in double precision.
"""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.protocol import Contraction, ContractionSpec, DType, Operand

Planner = Callable[[ContractionSpec], Contraction]

_SINGLE = "fF"
# The terms that a run may have. Matrix products sum in blocks of their own, and so afford more.
_PLAIN_RUN, _VECTOR_RUN, _MATRIX_RUN = 1 << 8, 1 << 9, 1 << 16
_LONGEST_UNCUT = 1 << 13  # cutting a shorter product would cost more than the product


def total(array: NDArray[Any], axes: tuple[int, ...]) -> NDArray[Any]:
    """The sum over `axes`. NumPy's own is pairwise only along adjacent elements."""
    if array.dtype.char in _SINGLE and prod(array.shape[axis] for axis in axes) > _PLAIN_RUN:
        last = tuple(range(array.ndim - len(axes), array.ndim))
        if axes != last or not array.flags.c_contiguous:
            return np.asarray(np.add.reduce(array, axes, _double(array.dtype)), array.dtype)
    return np.asarray(np.add.reduce(array, axes))


def plan_contraction(spec: ContractionSpec, plan: Planner) -> Contraction:
    """What `plan` gives, with the runs of a long sum as batch modes."""
    sizes, left, right = spec.sizes(), spec.left, spec.right
    terms = prod(size for mode, size in sizes.items() if mode not in spec.output)
    if spec.dtype.char not in _SINGLE or terms <= _LONGEST_UNCUT:
        return plan(spec)
    is_matrix = all(
        any(sizes[mode] > 1 for mode in own.modes if mode not in other.modes)
        for own, other in ((left, right), (right, left))
    )
    room = _MATRIX_RUN if is_matrix else _VECTOR_RUN
    if terms <= room:
        return plan(spec)

    larger = max(left, right, key=lambda side: prod(side.shape))
    outer = [mode for mode in larger.strides_by_mode() if mode not in spec.output]
    while sizes[outer[-1]] <= room:
        room //= sizes[outer.pop()]
    cut, new = outer.pop(), len(sizes)
    # Nearly equal runs, and what they leave as one more.
    length = -(-sizes[cut] // -(-sizes[cut] // room))
    count, rest = divmod(sizes[cut], length)
    pieces = [(0, count, length), *[(count * length, 1, rest)] * (rest > 0)]
    output, summed = (*outer, new, *spec.output), tuple(range(len(outer) + 1))
    plans = [
        plan(_numbered([_in_runs(side, cut, new, *shape) for side in (left, right)], output, spec))
        for _, *shape in pieces
    ]

    def contract(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
        result = np.zeros(spec.result_shape(), _double(spec.dtype))
        for product, piece in zip(plans, pieces, strict=True):
            runs = _runs(first, left, cut, *piece), _runs(second, right, cut, *piece)
            result += np.add.reduce(product(*runs), summed, result.dtype)
        return result.astype(spec.dtype)

    return contract


def _double(dtype: DType) -> DType:
    return np.result_type(dtype, np.float64)


def _in_runs(side: Operand, cut: int, new: int, count: int, length: int) -> Operand:
    """The layout of `_runs`, in which the mode `new` counts the runs."""
    modes, shape, strides = side
    axis = modes.index(cut)
    return Operand(
        (*modes[:axis], new, *modes[axis:]),
        (*shape[:axis], count, length, *shape[axis + 1 :]),
        (*strides[:axis], strides[axis] * length, *strides[axis:]),
    )


def _runs(
    array: NDArray[Any], side: Operand, cut: int, start: int, count: int, length: int
) -> NDArray[Any]:
    axis = side.modes.index(cut)
    part = array[(*[slice(None)] * axis, slice(start, start + count * length))]
    return part.reshape(*array.shape[:axis], count, length, *array.shape[axis + 1 :])


def _numbered(
    sides: list[Operand], output: tuple[int, ...], like: ContractionSpec
) -> ContractionSpec:
    number = list(dict.fromkeys(sides[0].modes + sides[1].modes)).index
    left, right = (side._replace(modes=tuple(map(number, side.modes))) for side in sides)
    return ContractionSpec(left, right, tuple(map(number, output)), like.dtype)
