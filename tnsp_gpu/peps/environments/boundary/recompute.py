"""Going through a recurrence backwards, with all of it stored or only its square root."""

from collections.abc import Callable, Iterator
from math import isqrt
from typing import TypeVar

Value = TypeVar("Value")


def backwards(
    start: Value, step: Callable[[Value, int], Value], count: int, recompute: bool
) -> Iterator[Value]:
    """The first `count` of start, step(start, 0), step(that, 1), ..., from the last to the first.

    With `recompute`, only some are kept on the way out, and those between are made again.
    """
    stored = {0: start}
    for wanted in reversed(range(count)):
        while wanted not in stored:
            advance(stored, step, wanted, count, recompute)
        yield stored.pop(wanted)


def advance(
    stored: dict[int, Value],
    step: Callable[[Value, int], Value],
    wanted: int,
    count: int,
    recompute: bool,
) -> None:
    """One step from the last of `stored` towards value number `wanted`."""
    stride, last = _stride(count, recompute), max(stored)
    stored[last + 1] = step(stored[last], last)
    if last % stride and last < wanted - wanted % stride:
        del stored[last]


def most_stored(count: int, recompute: bool) -> int:
    """How many values `backwards` holds at once, with the start and the one last given out."""
    stride = _stride(count, recompute)
    return min(count, (count - 1) // stride + stride)


def _stride(count: int, recompute: bool) -> int:
    return isqrt(count - 1) + 1 if recompute else count
