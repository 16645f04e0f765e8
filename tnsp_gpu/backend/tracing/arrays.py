"""Arrays without elements, whose memory is only counted."""

from dataclasses import dataclass
from math import prod
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from tnsp_gpu.backend.protocol import DType, Shape


@dataclass
class Usage:
    """The bytes held now and at most, and the arithmetic so far."""

    bytes: int = 0
    peak_bytes: int = 0
    flops: int = 0

    def borrow(self, count: int) -> None:
        """Memory that a call gives back before it returns."""
        self.peak_bytes = max(self.peak_bytes, self.bytes + count)


class Buffer:
    """It counts for as long as any view of it lives. One value stands for all its elements."""

    __slots__ = ("_count", "_usage", "value")

    def __init__(self, usage: Usage, count: int, value: Any) -> None:
        self._usage, self._count, self.value = usage, count, value
        usage.bytes += count
        usage.borrow(0)

    def __del__(self) -> None:
        self._usage.bytes -= self._count


class ShapeArray:
    """What `Array` promises. Its sizes are Python's integers, so no job is too large for it."""

    __slots__ = ("buffer", "dtype", "is_zero", "shape", "strides")

    def __init__(self, buffer: Buffer, shape: Shape, strides: Shape, dtype: DType) -> None:
        self.buffer, self.shape, self.strides, self.dtype = buffer, shape, strides, dtype
        self.is_zero = False

    @property
    def value(self) -> Any:
        return 0.0 if self.is_zero else self.buffer.value

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    @property
    def flags(self) -> SimpleNamespace:
        axes = zip(self.shape, self.strides, c_strides(self.shape, self.dtype), strict=True)
        return SimpleNamespace(c_contiguous=all(n <= 1 or a == b for n, a, b in axes))

    @property
    def real(self) -> Self:
        return self.view(self.shape, self.strides, np.empty(0, self.dtype).real.dtype)

    @property
    def imag(self) -> Self:
        part = self.real
        part.is_zero = True
        return part

    def view(self, shape: Shape, strides: Shape, dtype: DType | None = None) -> Self:
        view = type(self)(self.buffer, shape, strides, self.dtype if dtype is None else dtype)
        view.is_zero = self.is_zero
        return view

    def transpose(self, *order: Any) -> Self:
        axes = order[0] if len(order) == 1 and not isinstance(order[0], int) else order
        return self.view(tuple(self.shape[a] for a in axes), tuple(self.strides[a] for a in axes))

    def diagonal(self, _: int, first: int, second: int) -> Self:
        rest = self.transpose([a for a in range(self.ndim) if a not in (first, second)])
        size = min(self.shape[first], self.shape[second])
        stride = self.strides[first] + self.strides[second]
        return self.view((*rest.shape, size), (*rest.strides, stride))

    def __getitem__(self, index: Any) -> Self:
        items = [*index] if isinstance(index, tuple) else [index]
        if Ellipsis not in items:
            items.append(Ellipsis)
        at, given = items.index(Ellipsis), sum(item is not None for item in items) - 1
        items[at : at + 1] = [slice(None)] * (self.ndim - given)
        axes, kept = zip(self.shape, self.strides, strict=True), []
        for item in items:
            size, stride = (1, 0) if item is None else next(axes)
            if item is None or isinstance(item, slice):
                start, stop, step = (item or slice(None)).indices(size)
                kept.append((max(-((start - stop) // step), 0), stride * step))
        return self.view(tuple(size for size, _ in kept), tuple(stride for _, stride in kept))

    def reshaped(self, shape: Shape) -> Self | None:
        """A view, or None if the strides allow none."""
        runs: list[tuple[int, int]] = []  # of axes that follow each other, innermost first
        for size, stride in zip(self.shape[::-1], self.strides[::-1], strict=True):
            if runs and (size == 1 or stride == runs[-1][0] * runs[-1][1]):
                runs[-1] = runs[-1][0] * size, runs[-1][1]
            elif size != 1:
                runs.append((size, stride))
        strides, (left, stride) = [], (1, self.dtype.itemsize)
        for size in shape[::-1] if self.size else ():
            if left == 1 and runs:
                left, stride = runs.pop(0)
            if left % size:
                return None
            strides.append(stride)
            left, stride = left // size, stride * size
        return self.view(shape, tuple(strides[::-1]) or c_strides(shape, self.dtype))


def c_strides(shape: Shape, dtype: DType) -> Shape:
    strides, stride = [], dtype.itemsize
    for size in reversed(shape):
        strides.append(stride)
        stride *= max(size, 1)
    return tuple(reversed(strides))
