"""Lining up tensors by leg name, for work that goes element by element."""

from functools import lru_cache
from typing import Any, NamedTuple

from tnsp_gpu.backend import Array
from tnsp_gpu.tensor.legs import LegError, Names, Shape, describe


class Placement(NamedTuple):
    """How to view an array so that it broadcasts against the result."""

    axes: tuple[int, ...] | None
    new_axes: tuple[Any, ...] | None

    def view(self, array: Array) -> Array:
        if self.axes is not None:
            array = array.transpose(self.axes)
        return array if self.new_axes is None else array[self.new_axes]


@lru_cache(maxsize=4096)
def align(*operands: tuple[Names, Shape]) -> tuple[Names, tuple[Placement, ...]]:
    """The result's names, in order of first appearance, and each operand's place in it.

    Unnamed legs pair up in their order, so operands that have any must have equally many.
    """
    keys = [_keys(names) for names, _ in operands]
    if len({names.count(None) for names, _ in operands} - {0}) > 1:
        raise LegError(f"the unnamed legs of {_listed(operands)} do not pair up; name them")
    sizes: dict[str | int, int] = {}
    for own, (_, shape) in zip(keys, operands, strict=True):
        for key, size in zip(own, shape, strict=True):
            if sizes.setdefault(key, size) != size:
                leg = f"leg {key!r}" if isinstance(key, str) else "an unnamed leg"
                raise LegError(f"{leg} has sizes {sizes[key]} and {size} in {_listed(operands)}")

    placements = []
    for own in keys:
        axes = tuple(own.index(key) for key in sizes if key in own)
        new_axes = tuple(slice(None) if key in own else None for key in sizes)
        in_order = axes == tuple(range(len(own)))
        placements.append(
            Placement(None if in_order else axes, new_axes if None in new_axes else None)
        )
    return tuple(key if isinstance(key, str) else None for key in sizes), tuple(placements)


def same_legs(*operands: tuple[Names, Shape]) -> tuple[Placement, ...]:
    """As `align`, for operands that must all have the same legs."""
    names, placements = align(*operands)
    if any(len(own) != len(names) for own, _ in operands):
        raise LegError(f"{_listed(operands)} must have the same legs")
    return placements


def _keys(names: Names) -> list[str | int]:
    unnamed = iter(range(len(names)))
    return [next(unnamed) if name is None else name for name in names]


def _listed(operands: tuple[tuple[Names, Shape], ...]) -> str:
    return " and ".join(describe(names, shape) for names, shape in operands)
