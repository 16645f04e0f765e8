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
    stride = _stride(count, recompute)
    stored = [start]
    for n in range((count - 1) // stride * stride):
        if n % stride:
            stored[-1] = step(stored[-1], n)
        else:
            stored.append(step(stored[-1], n))
    for first in reversed(range(0, count, stride)):
        length = min(stride, count - first)
        for n in range(first, first + length - 1):
            stored.append(step(stored[-1], n))
        for _ in range(length):
            yield stored.pop()


def most_stored(count: int, recompute: bool) -> int:
    """How many values `backwards` holds at once, with the start and the one last given out."""
    stride = _stride(count, recompute)
    return min(count, (count - 1) // stride + stride)


def _stride(count: int, recompute: bool) -> int:
    return isqrt(count - 1) + 1 if recompute else count
