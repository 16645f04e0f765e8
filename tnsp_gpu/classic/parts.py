"""Cutting parts out of a tensor, joining tensors, and growing them."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

from tnsp_gpu.classic.elements import Addressable
from tnsp_gpu.classic.layout import Layout, plain_layout, resized
from tnsp_gpu.classic.settings import generator
from tnsp_gpu.classic.values import checked_shape, reshaped
from tnsp_gpu.tensor import LegError, concatenate
from tnsp_gpu.tensor import Tensor as Core
from tnsp_gpu.tensor.legs import Leg

_ROWS, _COLUMNS, _FLAT = -1, -2, -3


class Divisible(Addressable):
    def subTensor(
        self, leg: Leg | Sequence[int], part: int | Sequence[int] | None = None, keep: bool = False
    ) -> Self:
        """`(leg, k)` fixes a leg and drops it, unless `keep`; `(leg, [a, b])` takes a range.

        With one list, and without names: `[-1, r]` is a row, `[-2, c]` a column, `[-1, a, b]` and
        `[-2, a, b]` are ranges of them, `[-3, a, b]` is a flat range and `[a, b, c, d]` a block.
        """
        if isinstance(leg, Iterable) and not isinstance(leg, str):
            return self._unnamed(self._coded_part(list(leg)))
        bounds: list[Any] = list(part) if isinstance(part, Iterable) else [part, part]
        if part is None or len(bounds) != 2:
            raise LegError(f"subTensor needs an index or a range [a, b] of leg {leg!r}, not {part}")
        axis = self._axis(leg)
        values = self._visible().select({axis: self._span(bounds[0], bounds[1], self.shape[axis])})
        layout = resized(self._layout, values.shape)
        if not (keep or isinstance(part, Iterable)):
            layout = layout[:axis] + layout[axis + 1 :]
        return self._derived(values, layout)

    def _coded_part(self, code: list[int]) -> Core:
        if len(code) == 3 and code[0] == _FLAT:
            return self._flat().select({0: self._span(code[1], code[2], self.getTotalData())})
        if len(code) in (2, 3) and code[0] in (_ROWS, _COLUMNS):
            matrix, axis = self._matrix("a row or column"), int(code[0] == _COLUMNS)
            cut = self._span(code[1], code[-1], matrix.shape[axis])
            return matrix.select({axis: cut.start if len(code) == 2 else cut})
        return self._visible().select(dict(enumerate(self._block(code))))

    def RPaste(self, other: object) -> Self:
        """Joined along the first leg. Two vectors become the rows of a matrix."""
        tail = self._operand(other)
        return self._joined(tail, True, stacks=self.getRank() == tail.getRank() == 1)

    def CPaste(self, other: object) -> Self:
        """Joined along the last leg."""
        return self._joined(self._operand(other), False, stacks=False)

    def paste(self, other: object, rows: bool) -> None:
        self.assign(self.RPaste(other) if rows else self.CPaste(other))

    def addRow(self, other: object) -> Self:
        """Stacked along a new first leg; with one leg fewer, `other` is one more slice."""
        tail = self._operand(other)
        return self._joined(tail, True, stacks=self.getRank() == tail.getRank())

    def addCol(self, other: object) -> Self:
        """As `addRow`, along the last leg."""
        tail = self._operand(other)
        return self._joined(tail, False, stacks=self.getRank() == tail.getRank())

    def _joined(self, tail: Self, in_front: bool, stacks: bool) -> Self:
        if not self.getFlag():
            return tail.copy()
        layout: Layout = self._layout
        if stacks:
            layout = plain_layout((1,)) + layout if in_front else layout + plain_layout((1,))
        parts = []
        for values in (self._visible(), tail._visible()):
            shape = values.shape
            if values.ndim == len(layout) - 1:
                shape = (1, *shape) if in_front else (*shape, 1)
            parts.append(reshaped(values, shape))
        others = slice(1, None) if in_front else slice(-1)
        if parts[0].ndim != parts[1].ndim or parts[0].shape[others] != parts[1].shape[others]:
            raise LegError(f"cannot join {self._legs()} and {tail._legs()}: the other legs differ")
        joined = concatenate(parts, 0 if in_front else -1)
        return self._derived(joined, resized(layout, joined.shape))

    def enLargeTensor(
        self, leg: Leg | Sequence[int], size: float | None = None, eps: float = 0.0
    ) -> Self:
        """`(leg, size, eps)` grows a leg, `(sizes, eps)` all. New elements lie in [-eps, eps]."""
        sizes: list[Any] = list(self.shape)
        if isinstance(leg, Iterable) and not isinstance(leg, str):
            sizes, eps = list(leg), size or eps
        elif size is None:
            raise TypeError(f"give the new size of leg {leg!r}, or a list of all sizes")
        else:
            sizes[self._axis(leg)] = size
        shape = checked_shape(sizes)
        if len(shape) != self.getRank() or any(map(int.__lt__, shape, self.shape)):
            raise LegError(f"cannot enlarge {self._legs()} to {sizes}; subTensor shrinks a leg")
        seed = generator() if eps else None
        grown = self._visible().enlarge(dict(enumerate(shape)), noise=abs(eps), seed=seed)
        return self._derived(grown, resized(self._layout, shape))

    def enLarge(
        self, leg: Leg | Sequence[int], size: float | None = None, eps: float = 0.0
    ) -> None:
        self.assign(self.enLargeTensor(leg, size, eps))
