"""The 2-norm over some axes, scaled only if a square would overflow or underflow."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cpu.arrays import reshape
from tnsp_gpu.backend.cpu.long_sums import total
from tnsp_gpu.backend.protocol import DType, Shape

_FEW_ELEMENTS = 256  # up to here, one slow call beats several fast ones
_SUMMED_RUN = 1 << 13  # a running sum of many more terms loses digits in single precision


def norm(array: NDArray[Any], axes: tuple[int, ...]) -> NDArray[Any]:
    if array.size <= _FEW_ELEMENTS:
        return np.asarray(np.hypot.reduce(np.abs(array), axes))
    squares = _sum_of_squares(array, axes)
    if _all_between(_least_safe_square(squares.dtype), squares, np.inf):
        return np.asarray(np.sqrt(squares))
    magnitudes = np.abs(array)
    largest = magnitudes.max(axes, keepdims=True)
    largest = np.where((largest > 0) & np.isfinite(largest), largest, 1)
    scaled = _sum_of_squares(magnitudes / largest, axes)
    return np.asarray(np.sqrt(scaled) * largest.reshape(scaled.shape))


@cache
def _least_safe_square(dtype: DType) -> float:
    limits = np.finfo(dtype)
    return float(limits.tiny / limits.eps**2)


def _all_between(low: float, values: NDArray[Any], high: float) -> bool:
    """False for NaN. On a short array, argmin takes a fraction of the time of min."""
    return bool(low < values.item(values.argmin()) and values.item(values.argmax()) < high)


@np.errstate(over="ignore", invalid="ignore")
def _sum_of_squares(array: NDArray[Any], axes: tuple[int, ...]) -> NDArray[Any]:
    """Without a temporary of the array's size, if the summed axes are adjacent in memory."""
    order, kept_shape = _summed_last(array.shape, array.strides, axes)
    rows = reshape(array.transpose(order), (*kept_shape, -1))
    if rows.shape[-1] < 2 * _SUMMED_RUN:
        return np.asarray(np.vecdot(rows, rows).real)
    whole = rows.shape[-1] // _SUMMED_RUN * _SUMMED_RUN
    runs, rest = rows[..., :whole].reshape(*kept_shape, -1, _SUMMED_RUN), rows[..., whole:]
    return np.asarray(
        (total(np.vecdot(runs, runs), (len(kept_shape),)) + np.vecdot(rest, rest)).real
    )


@lru_cache(maxsize=4096)
def _summed_last(shape: Shape, strides: Shape, axes: Shape) -> tuple[Shape, Shape]:
    """An order with `axes` at the end, as they lie in memory, and the shape of the others."""
    kept = [axis for axis in range(len(shape)) if axis not in axes]
    summed = sorted(axes, key=lambda axis: -abs(strides[axis]))
    return (*kept, *summed), tuple(shape[axis] for axis in kept)
