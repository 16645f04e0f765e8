"""Operators, comparisons and products. They go by position, unless legs are listed by name."""

import operator
from collections.abc import Callable
from numbers import Number
from typing import Any, Self

import numpy as np

from tnsp_gpu.classic.layout import is_placeholder, pieces_of
from tnsp_gpu.classic.parts import Divisible
from tnsp_gpu.classic.storage import Stored
from tnsp_gpu.classic.textfile.record import INTEGERS
from tnsp_gpu.classic.values import reshaped
from tnsp_gpu.tensor import LegError, contract
from tnsp_gpu.tensor import Tensor as Core
from tnsp_gpu.tensor.legs import Legs

EQUALITY_TOLERANCE = 5e-8
"""The original's, which is absolute."""
_REFLECTED = {
    "add": "__radd__",
    "subtract": "__rsub__",
    "multiply": "__rmul__",
    "divide": "__rtruediv__",
    "equal": "__eq__",
    "not_equal": "__ne__",
    "less": "__gt__",
    "less_equal": "__ge__",
    "greater": "__lt__",
    "greater_equal": "__le__",
}
"""What NumPy calls an operator, and the method that answers it with the tensor on the right."""


class Calculable(Divisible):
    __hash__ = None  # type: ignore[assignment]

    def __add__(self, other: object) -> Self:
        return self._elementwise(operator.add, other)

    def __radd__(self, other: object) -> Self:
        return self + other

    def __sub__(self, other: object) -> Self:
        return self._elementwise(operator.sub, other)

    def __rsub__(self, other: object) -> Self:
        return -self + other

    def __mul__(self, other: Any) -> Self:
        """The last leg contracted with the first of `other`; or scaled by a number."""
        if _is_number(other):
            return self._derived(self._visible() * other)
        right = self._operand(other)
        if self._visible().shape[-1] != right._visible().shape[0]:
            for tensor, factor in ((self, right), (right, self)):
                if factor.shape == (1,):  # the original's form of a scalar
                    return self._derived(tensor._visible() * factor._scalar(), tensor._layout)
        return self._contracted([self.getRank() - 1], right, [0])

    def __rmul__(self, other: object) -> Self:
        return self * other if _is_number(other) else self._operand(other) * self

    __matmul__ = __mul__  # as the core spells it

    def __truediv__(self, other: Any) -> Self:
        divisor = other if _is_number(other) else self._operand(other)._scalar()
        if not divisor:
            raise ZeroDivisionError(f"{self._legs()} divided by zero")
        return self._derived(self._visible() / divisor)

    def __rtruediv__(self, other: Any) -> Self:
        if not _is_number(other):
            return self._operand(other) / self
        if not self:
            raise ZeroDivisionError(f"{other} divided by a tensor that is zero")
        return self._derived(other / self._scalar())

    def __pow__(self, exponent: complex) -> Self:
        """Of a tensor of one element. For others it could mean two things."""
        return self._derived(self._scalar() ** exponent)

    def __neg__(self) -> Self:
        return self._derived(-self._visible())

    def __pos__(self) -> Self:
        return self.copy()

    def __abs__(self) -> Self:
        return self._derived(abs(self._visible()))

    def __iadd__(self, other: object) -> Self:
        return self.assign(self + other)

    def __isub__(self, other: object) -> Self:
        return self.assign(self - other)

    def __imul__(self, other: Any) -> Self:
        return self.assign(self * other)

    def __itruediv__(self, other: Any) -> Self:
        return self.assign(self / other)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """NumPy's numbers act as Python's do. Its arrays and functions see a copy on the host."""
        is_operator = method == "__call__" and ufunc.__name__ in _REFLECTED
        if is_operator and _is_number(inputs[0]) and not options:
            return getattr(self, _REFLECTED[ufunc.__name__])(inputs[0])
        if any(isinstance(target, Stored) for target in options.get("out", ())):
            return NotImplemented
        arrays = [x.numpy() if isinstance(x, Stored) else x for x in inputs]
        if is_operator and ufunc is np.multiply and min(map(np.size, arrays)) > 1:
            raise TypeError(
                "array * tensor could mean two things: write Tensor(array) * tensor to contract, "
                "or array * tensor.numpy() to go element by element"
            )
        return getattr(ufunc, method)(*arrays, **options)

    # Comparisons

    def __eq__(self, other: object) -> bool:
        """The same shape, and values within 5e-8. Names play no part."""
        if not isinstance(other, Stored | Core | Number | str | list | np.ndarray | np.generic):
            return NotImplemented
        if isinstance(other, int) and abs(other) > INTEGERS.max:
            other = float(other)
        right = self._operand(other)
        if self.shape != right.shape or not self.getFlag():
            return self.shape == right.shape
        a, b = self._visible(), right._visible()
        kinds = {a.dtype.kind, b.dtype.kind}
        if kinds == {"i"} or not kinds <= set("ifc") or not abs(a).max() < np.inf:
            return bool(np.array_equal(a.numpy(), b.numpy()))
        return abs(self - other)._visible().max() <= EQUALITY_TOLERANCE

    def __lt__(self, other: object) -> bool:
        return self._compared(operator.lt, other)

    def __le__(self, other: object) -> bool:
        return self._compared(operator.le, other)

    def __gt__(self, other: object) -> bool:
        return self._compared(operator.gt, other)

    def __ge__(self, other: object) -> bool:
        return self._compared(operator.ge, other)

    def eq(self, other: object) -> bool:
        return bool(self == other)

    def ne(self, other: object) -> bool:
        return not self.eq(other)

    lt, le, gt, ge = __lt__, __le__, __gt__, __ge__

    def _compared(self, order: Callable[[Any, Any], Any], other: object) -> bool:
        """Single elements. Complex ones have an order only if they are real."""
        sides = self.item(), other if _is_number(other) else self._operand(other).item()
        return bool(order(*(float(Core(x)) if isinstance(x, complex) else x for x in sides)))

    # A tensor of one element as a number

    def __bool__(self) -> bool:
        return bool(self._scalar())

    def __int__(self) -> int:
        return int(self._scalar())

    def __float__(self) -> float:
        return float(self._scalar())

    def __complex__(self) -> complex:
        return complex(self._scalar())

    def __round__(self, digits: int | None = None) -> float:
        return round(float(self), digits)

    def __format__(self, form: str) -> str:
        return format(self.item(), form) if form else str(self)

    # Products

    def contract(self, *operands: Any) -> None:
        """Become `contract(A, legs, B, legs)` or `contract(A, B)`; this may stand for A or B."""
        if len(operands) == 1 or (len(operands) == 3 and not isinstance(operands[0], Stored)):
            operands = (self, *operands)
        elif len(operands) == 3:
            operands = (*operands[:2], self, operands[2])
        if len(operands) not in (2, 4):
            raise TypeError("contract takes (A, legs, B, legs) or (A, B)")
        self.assign(self._operand(operands[0])._paired(*operands[1:]))

    def kron(self, other: object) -> Self:
        """The outer product: all legs of this tensor, then all of `other`."""
        return self._contracted([], self._operand(other), [])

    def xx(self, other: object) -> Self:
        """The direct product of matrices or vectors: C(i,j,k,l) = A(i,k) B(j,l)."""
        right = self._operand(other)
        if max(self.getRank(), right.getRank()) > 2:
            raise LegError(
                f"xx takes matrices or vectors, not {self._legs()} and {right._legs()}; "
                "fuse their legs, or use kron"
            )
        return self.kron(right).pf(1, self.getRank() + 1)

    def mxx(self, other: object) -> Self:
        """`xx` fused to a matrix. This tensor's index is the fast one."""
        result = self.xx(other)
        result.fuse(1, 2)
        if result.getRank() == 3:
            result.fuse(2, 3)
        return result

    def x(self, other: object) -> Self:
        """The inner product, with this tensor conjugated."""
        return self.con().dot(other)

    def dot(self, other: object) -> Self:
        """The sum of the products of all elements, with nothing conjugated."""
        values = self._visible()
        pairs = [(axis, axis) for axis in range(values.ndim)]
        return self._unnamed(contract(values, self._alike(other), pairs=pairs))

    # Shared steps

    def _elementwise(self, operation: Callable[[Any, Any], Core], other: object) -> Self:
        right = other if _is_number(other) else self._alike(other)
        return self._derived(operation(self._visible(), right))

    def _alike(self, other: object) -> Core:
        """The values of a tensor that has this shape, or the same legs fused in another way."""
        right = self._operand(other)
        values = right._visible()
        own, others = ([piece.size for piece in pieces_of(t._layout)] for t in (self, right))
        if self._visible().shape != values.shape and own != others:
            raise LegError(
                f"{self._legs()} and {right._legs()} differ in shape. Elements are paired by "
                "position, so permute or resetdim one of them"
            )
        return reshaped(values, self.shape)

    def _paired(self, *rest: Any) -> Self:
        """Contracted over `legs, B, legs`; or over all the names that it shares with `B`."""
        right = self._operand(rest[len(rest) // 2])
        legs: tuple[Legs, Legs] = rest[0], rest[-1]
        if len(rest) == 1:
            names = [name for name in self._names() if name and not is_placeholder(name)]
            shared = [name for name in names if name in right._names()]
            if not shared:
                raise LegError(
                    f"{self._legs()} and {right._legs()} share no name; list the legs to contract, "
                    "or use kron for the outer product"
                )
            legs = shared, shared
        return self._contracted(self._axes(legs[0]), right, right._axes(legs[1]))

    def _contracted(self, axes: list[int], right: Self, right_axes: list[int]) -> Self:
        a, b = self._visible(), right._visible()
        sizes = [a.shape[n] for n in axes], [b.shape[n] for n in right_axes]
        if sizes[0] != sizes[1]:
            raise LegError(
                f"cannot contract legs {[n + 1 for n in axes]} of {self._legs()} with legs "
                f"{[n + 1 for n in right_axes]} of {right._legs()}: their sizes are {sizes[0]} "
                f"and {sizes[1]}"
            )
        layout = tuple(self._layout[n] for n in self._other_axes(axes))
        layout += tuple(right._layout[n] for n in right._other_axes(right_axes))
        return self._derived(contract(a, b, pairs=zip(axes, right_axes, strict=True)), layout)


def _is_number(value: object) -> bool:
    return isinstance(value, Number) or (isinstance(value, np.ndarray) and value.ndim == 0)
