"""Fortran's array of tensors, as decompositions return it."""

from collections.abc import Callable
from typing import Any


def _forwarded(operator: str) -> Callable[..., Any]:
    return lambda results, *operands: getattr(results._only(), operator)(*operands)


class Results(tuple[Any, ...]):
    """`SVD(2)` counts from 1, and unpacking works as for any tuple.

    An array of one tensor, which `eig()` gives, also stands in for that tensor.
    """

    __slots__ = ()
    __hash__ = None  # type: ignore[assignment]

    def __call__(self, position: int) -> Any:
        if not 1 <= position <= len(self):
            raise IndexError(f"these results count from 1 to {len(self)}, not {position}")
        return self[position - 1]

    def __getattr__(self, name: str) -> Any:
        if len(self) != 1 or (name.startswith("_") and name != "__array__"):
            raise AttributeError(f"{len(self)} results have no attribute {name!r}; pick one first")
        return getattr(self[0], name)

    def __eq__(self, other: object) -> bool:
        is_one_tensor = len(self) == 1 and not isinstance(other, tuple)
        return bool(self[0] == other if is_one_tensor else tuple(self) == other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    # A tuple would take `*` to mean repetition, and `+` concatenation.
    __add__, __radd__ = _forwarded("__add__"), _forwarded("__radd__")
    __sub__, __rsub__ = _forwarded("__sub__"), _forwarded("__rsub__")
    __mul__, __rmul__ = _forwarded("__mul__"), _forwarded("__rmul__")
    __truediv__ = _forwarded("__truediv__")
    __neg__, __abs__ = _forwarded("__neg__"), _forwarded("__abs__")

    def _only(self) -> Any:
        if len(self) != 1:
            raise TypeError(f"these are {len(self)} tensors; pick one first, as in results(1)")
        return self[0]
