"""Shapes and strides in the form that the kernels take. Strides here count bytes."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.protocol import Shape

# These mirror kernels/layouts.cuh.
MAX_AXES = 16
MAX_FACTORS = 8
MAX_COLUMNS = 256
TILE = 32
TILE_ROWS = 8

_AXES = np.dtype(
    [("rank", "i8"), ("volume", "i8")]
    + [(field, "i8", MAX_AXES) for field in ("sizes", "source_strides", "target_strides")]
)
PERMUTATION = np.dtype([("read", _AXES), ("write", _AXES), ("outer", _AXES)])
SCALING = np.dtype(
    [(field, "i8") for field in ("rank", "volume", "factor_count", "complex_factors")]
    + [("sizes", "i8", MAX_AXES), ("source_strides", "i8", MAX_AXES)]
    + [("factor_strides", "i8", (MAX_FACTORS, MAX_AXES))]
)

_MOST_ELEMENTS = (1 << 31) - 1  # positions are divided in 32 bits, which is far cheaper
_COALESCED_BYTES = 128


class Axis(NamedTuple):
    size: int
    strides: tuple[int, ...]
    """One for each array."""


class Launch(NamedTuple):
    layout: NDArray[Any]
    """A structure that the kernel takes by value."""
    work: int
    """The number of tiles, or of elements."""


@lru_cache(maxsize=1024)
def permutation_launch(shape: Shape, strides: Shape, itemsize: int) -> Launch | None:
    """None if a plain copy is as good, or the kernel cannot do it."""
    target_strides = tuple(itemsize * prod(shape[axis + 1 :]) for axis in range(len(shape)))
    axes = _fused(shape, [strides, target_strides])
    if not 2 <= len(axes) <= MAX_AXES or prod(shape) > _MOST_ELEMENTS:
        return None
    fastest_read = sorted(axes, key=lambda axis: abs(axis.strides[0]))
    if fastest_read[0] == axes[0] and axes[0].size * itemsize >= _COALESCED_BYTES:
        return None

    # The two sides take turns, so that short axes leave neither without a contiguous run.
    outer = list(axes)
    read: list[Axis] = []
    write: list[Axis] = []
    while outer and min(_volume(read), _volume(write)) < TILE:
        group, order = (read, fastest_read) if _volume(read) < _volume(write) else (write, axes)
        group.append(next(axis for axis in order if axis in outer))
        outer.remove(group[-1])

    layout = np.zeros(1, PERMUTATION)
    for name, group in (("read", read), ("write", write), ("outer", outer)):
        _describe(layout[name], group)
        layout[name]["target_strides"][0, : len(group)] = [axis.strides[1] for axis in group]
    return Launch(layout, -(-_volume(read) // TILE) * -(-_volume(write) // TILE) * _volume(outer))


@lru_cache(maxsize=1024)
def scaling_launch(
    shape: Shape, strides: Shape, factors: tuple[tuple[Shape, Shape, bool], ...]
) -> Launch | None:
    """`factors` has each one's shape, strides and whether it is complex. The result is C order."""
    spread = [
        tuple(stride if size > 1 else 0 for size, stride in zip(sizes, steps, strict=True))
        for sizes, steps, _ in factors
    ]
    axes = _fused(shape, [strides, *spread])
    if len(axes) > MAX_AXES or prod(shape) > _MOST_ELEMENTS:
        return None
    layout = np.zeros(1, SCALING)
    _describe(layout, axes)
    layout["factor_count"] = len(factors)
    layout["complex_factors"] = sum(factor[2] << bit for bit, factor in enumerate(factors))
    for position, axis in enumerate(axes):
        layout["factor_strides"][0, : len(factors), position] = axis.strides[1:]
    return Launch(layout, prod(shape))


@lru_cache(maxsize=4096)
def memory_order(strides: Shape) -> tuple[Shape, Shape]:
    """The axes from the outermost in memory, and the transposition that undoes that order."""
    order = sorted(range(len(strides)), key=lambda axis: -abs(strides[axis]))
    return tuple(order), tuple(order.index(axis) for axis in range(len(strides)))


def phantom(shape: Shape, strides: Sequence[int]) -> NDArray[Any]:
    """A host array that is never read, on which NumPy answers questions about a layout."""
    return np.lib.stride_tricks.as_strided(np.empty(1, np.uint8), shape, strides)


@lru_cache(maxsize=4096)
def reshapes_in_place(shape: Shape, strides: Shape, new_shape: Shape) -> bool:
    try:
        phantom(shape, strides).reshape(new_shape, copy=False)
    except ValueError:
        return False
    return True


def _fused(shape: Shape, strides: Sequence[Shape]) -> list[Axis]:
    """The axes larger than 1, last first, merged where they follow each other in every array."""
    axes: list[Axis] = []
    for size, *steps in reversed(list(zip(shape, *strides, strict=True))):
        if axes and steps == [axes[-1].size * stride for stride in axes[-1].strides]:
            axes[-1] = Axis(axes[-1].size * size, axes[-1].strides)
        elif size > 1:
            axes.append(Axis(size, tuple(steps)))
    return axes


def _volume(axes: Sequence[Axis]) -> int:
    return prod(axis.size for axis in axes)


def _describe(record: NDArray[Any], axes: Sequence[Axis]) -> None:
    record["rank"], record["volume"] = len(axes), _volume(axes)
    record["sizes"][0, : len(axes)] = [axis.size for axis in axes]
    record["source_strides"][0, : len(axes)] = [axis.strides[0] for axis in axes]
