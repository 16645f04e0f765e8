"""Viewing a tensor as a stack of matrices, and turning factors back into tensors."""

from collections.abc import Callable
from functools import lru_cache
from math import prod
from typing import Generic, NamedTuple, TypeVar

from tnsp_gpu.backend import Array, DecompositionError, NonFiniteError
from tnsp_gpu.tensor.core import T, Tensor
from tnsp_gpu.tensor.dtypes import floating_dtype
from tnsp_gpu.tensor.legs import (
    Leg,
    LegError,
    Legs,
    Names,
    Shape,
    as_legs,
    check_names,
    describe,
    find_axes,
    find_order,
    other_axes,
)

Result = TypeVar("Result")


class Group(NamedTuple):
    """Legs that act as one index."""

    names: Names
    shape: Shape
    size: int

    def __str__(self) -> str:
        return describe(self.names, self.shape)


class Matrices(Generic[T]):
    """A tensor as an array of shape (batch, rows, columns).

    The columns are `columns` if given, or else all other legs in the tensor's order.
    """

    __slots__ = ("array", "axes", "backend", "batch", "bond", "columns", "rows", "source")

    def __init__(
        self,
        tensor: T,
        rows: Legs,
        batch: Legs = (),
        bond: str | None = None,
        columns: Legs | None = None,
    ) -> None:
        if not isinstance(tensor, Tensor):
            raise TypeError(f"expected a tensor, not {type(tensor).__name__}")
        self.source, self.backend, self.bond = tensor, tensor._backend, bond
        self.axes, self.batch, self.rows, self.columns = grouped(
            tensor.names,
            tensor.shape,
            as_legs(batch),
            as_legs(rows),
            None if columns is None else as_legs(columns),
            bond,
        )
        self.array = self.backend.reshape(
            tensor._as(floating_dtype(tensor.dtype)).transpose(self.axes),
            (self.batch.size, self.rows.size, self.columns.size),
        )

    def require_square(self, operation: str) -> None:
        if self.rows.size != self.columns.size:
            raise LegError(
                f"{operation} needs a square matrix, but the rows {self.rows} have size "
                f"{self.rows.size} and the columns {self.columns} have size {self.columns.size}"
            )

    def apply(self, operation: str, routine: Callable[[Array], Result]) -> Result:
        """Run a backend routine, and say which tensor it failed on."""
        try:
            return routine(self.array)
        except (NonFiniteError, DecompositionError) as error:
            # A routine that decomposes tensors of its own must not show their legs to the user.
            reason = error.__cause__ if isinstance(error.__cause__, type(error)) else error
            raise type(error)(f"{operation} of {self.source._legs()}: {reason}") from reason

    def zeros(self, *shape: int) -> Array:
        return self.backend.full((self.batch.size, *shape), 0, self.array.dtype)

    def left_factor(self, array: Array) -> T:
        """Legs: batch, rows, bond."""
        names = (*self.rows.names, self.bond)
        return self._tensor(array, names, (*self.rows.shape, array.shape[2]))

    def right_factor(self, array: Array) -> T:
        """Legs: batch, bond, columns."""
        names = (self.bond, *self.columns.names)
        return self._tensor(array, names, (array.shape[1], *self.columns.shape))

    def spectrum(self, array: Array) -> T:
        """Legs: batch, bond."""
        return self._tensor(array, (self.bond,), array.shape[1:])

    def like_source(self, array: Array) -> T:
        """Legs: those of the tensor, in its order."""
        names = self.rows.names + self.columns.names
        tensor = self._tensor(array, names, self.rows.shape + self.columns.shape)
        return tensor.permute([self.axes.index(axis) for axis in range(len(self.axes))])

    def _tensor(self, array: Array, names: Names, shape: Shape) -> T:
        data = self.backend.reshape(array, self.batch.shape + shape)
        return self.source._like(data, self.batch.names + names)


@lru_cache(maxsize=4096)
def grouped(
    names: Names,
    shape: Shape,
    batch: tuple[Leg, ...],
    rows: tuple[Leg, ...],
    columns: tuple[Leg, ...] | None,
    bond: str | None,
) -> tuple[tuple[int, ...], Group, Group, Group]:
    """The order of the axes, and then the batch, the rows and the columns."""
    if bond in names and bond is not None:
        raise LegError(
            f"the new bond cannot be named {bond!r}: {describe(names, shape)} has such a leg"
        )
    check_names((bond,), (0,))
    batch_axes = find_axes(names, shape, batch)
    row_axes: list[int] = []
    for leg in rows:
        # An owner stands for its legs other than the batch legs.
        is_owner = isinstance(leg, str) and leg not in names
        row_axes += [a for a in find_axes(names, shape, leg) if not (is_owner and a in batch_axes)]
    leading = find_axes(names, shape, (*batch_axes, *row_axes))
    axes = leading + other_axes(len(names), leading)
    if columns is not None:
        axes = find_order(names, shape, leading + columns)

    def group(chosen: tuple[int, ...]) -> Group:
        sizes = tuple(shape[axis] for axis in chosen)
        return Group(tuple(names[axis] for axis in chosen), sizes, prod(sizes))

    return axes, group(batch_axes), group(tuple(row_axes)), group(axes[len(leading) :])
