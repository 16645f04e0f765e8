"""Reading and overwriting elements. Indices count from 1, and a range includes its end."""

from collections.abc import Iterable, Sequence
from math import prod
from operator import index
from typing import Any, Self, TypeAlias

import numpy as np

from tnsp_gpu.classic.arranging import Arrangeable
from tnsp_gpu.classic.values import Datatype, ascending, classic_dtype, converted, drawn, reshaped
from tnsp_gpu.tensor import LegError, identity, zeros
from tnsp_gpu.tensor import Tensor as Core
from tnsp_gpu.tensor.dtypes import joint_dtype

Position: TypeAlias = int | Sequence[int]
"""An index for each leg, or one number that counts all elements in column-major order."""


class Addressable(Arrangeable):
    def i(self, *position: Position) -> Self:
        """One element as a tensor, or with no argument all of them as a vector."""
        values = self._element(position) if position else self._flat()
        return self._unnamed(values)

    # The prefix picks the type of the result: a Python value, or for all elements a host array.

    def ii(self, *position: Position) -> Any:
        return self._read("integer", position)

    def si(self, *position: Position) -> Any:
        return self._read("real", position)

    def di(self, *position: Position) -> Any:
        return self._read("double", position)

    def ci(self, *position: Position) -> Any:
        return self._read("complex", position)

    def zi(self, *position: Position) -> Any:
        return self._read("complex*16", position)

    def li(self, *position: Position) -> Any:
        return self._read("logical", position)

    def ai(self, *position: Position) -> Any:
        return self._read("character", position)

    def which(self, value: object) -> int:
        """The flat position of the first element that equals `value`, or 0."""
        is_plain = isinstance(value, str | int | float | complex)  # these keep single precision
        wanted = value if is_plain else self._operand(value).item()
        matches = np.flatnonzero(self._flat().numpy() == wanted)
        return int(matches[0]) + 1 if matches.size else 0

    def item(self) -> Any:
        """The only element, as a Python value."""
        return self._scalar().item()

    # In place

    def setValue(self, where: object, value: object = None) -> None:
        """`(values)` sets all elements, `(position, value)` one, `([a, b], values)` a flat range.

        A block is a range for each leg: `([[a, b], [c, d]], values)` or `([a, b, c, d], values)`.
        """
        self._require_values()
        source = self._operand(where if value is None else value)._visible()
        is_flat, cuts = (False, self._everything()) if value is None else self._cuts(where, source)
        shape = tuple(cut.stop - cut.start for cut in cuts)
        if source.size != 1:
            long_legs = [[size for size in sizes if size > 1] for sizes in (source.shape, shape)]
            is_list = is_flat or source.ndim == 1
            if source.size != prod(shape) or not (is_list or long_legs[0] == long_legs[1]):
                raise LegError(
                    f"values of shape {list(source.shape)} do not fit a part of shape "
                    f"{list(shape)} of {self._legs()}"
                )
        source = self._fitted(reshaped(source, shape if source.size > 1 else (1,) * len(shape)))
        target = self.pointer(1 if is_flat else None)
        source._backend.assign(target, tuple(cuts), source.data)

    def zero(self) -> None:
        values = self._visible()
        self._overwrite(zeros(values.shape, dtype=values.dtype, device=values.device))

    def random(self, bounds: Iterable[float] | None = None) -> None:
        """Uniform values between two bounds, by default 0 and 1."""
        values = self._visible()
        self._overwrite(drawn(values.shape, bounds, values.dtype, values.device))

    def eye(
        self, rows: int | None = None, columns: int | None = None, datatype: Datatype | None = None
    ) -> None:
        """Overwrite this matrix with the identity, or become one of the given size."""
        if rows is not None:
            shape = [rows, rows if columns is None else columns]
            self.allocate(shape, datatype or (None if self.getType() else "double"))
        values = self._matrix("eye")
        self._overwrite(identity(values.shape, dtype=values.dtype, device=values.device))

    def sort(self) -> None:
        """Ascending in column-major order; complex values by their real parts."""
        values = self._flat()
        self._overwrite(values.take(0, ascending(values)))

    # Shared steps

    def _scalar(self) -> Core:
        values = self._visible()
        if values.size != 1:
            raise LegError(f"only a tensor of one element is a number; this is {self._legs()}")
        return reshaped(values, ())

    def _matrix(self, operation: str) -> Core:
        """A single element counts as a matrix."""
        values = self._visible()
        if values.ndim != 2 and values.shape != (1,):
            raise LegError(f"{operation} needs a matrix, not {self._legs()}; fuse its legs first")
        return values if values.ndim == 2 else reshaped(values, (1, 1))

    def _overwrite(self, values: Core) -> None:
        """New values of the same type, which a pointer sees."""
        if self._owns_memory:
            values._backend.assign(self.pointer(), (...,), reshaped(values, self.shape).data)
        else:
            self._values = values

    def _fitted(self, source: Core) -> Core:
        """`source` in this tensor's type and place. A dynamic tensor widens for another kind."""
        own = self._visible()
        kinds = own.dtype.kind + source.dtype.kind
        if kinds == "UU" and source.dtype.itemsize > own.dtype.itemsize:
            self._hold(own.astype(source.dtype), self._layout)
        elif kinds in ("if", "ic", "fc") and not self._is_static:
            narrowest = np.dtype(np.complex64) if kinds == "fc" else source.dtype
            self._hold(own.astype(joint_dtype(own.dtype, narrowest)), self._layout)
        return converted(source, self._visible().dtype).to(own.device)

    def _read(self, datatype: str, position: tuple[Position, ...]) -> Any:
        values = self._element(position) if position else self._flat()
        values = converted(values, classic_dtype(datatype))
        return values.item() if position else values.numpy()

    def _element(self, position: tuple[Position, ...]) -> Core:
        values = self._visible()
        indices = self._indices(position[0] if len(position) == 1 else position)
        return values.select(dict(enumerate(indices)))

    def _indices(self, position: Any) -> list[int]:
        """From 0."""
        listed = list(position) if isinstance(position, Iterable) else [position]
        if len(listed) == 1:
            flat = self._span(listed[0], listed[0], self.getTotalData()).start
            return [int(n) for n in np.unravel_index(flat, self.shape, order="F")]
        if len(listed) != self.getRank():
            raise LegError(f"an element of {self._legs()} has an index for each leg, not {listed}")
        return [self._span(n, n, size).start for n, size in zip(listed, self.shape, strict=True)]

    def _span(self, first: int, last: int, size: int) -> slice:
        if not 1 <= index(first) <= index(last) <= size:
            asked = f"index {first}" if first == last else f"the range {first} to {last}"
            raise LegError(f"{asked} is not within 1 to {size}, in {self._legs()}")
        return slice(index(first) - 1, index(last))

    def _block(self, bounds: Sequence[int]) -> list[slice]:
        if len(bounds) != 2 * self.getRank():
            raise LegError(
                f"a block of {self._legs()} has a range for each leg, not {list(bounds)}"
            )
        return list(map(self._span, bounds[::2], bounds[1::2], self.shape))

    def _everything(self) -> list[slice]:
        return [slice(0, size) for size in self.shape]

    def _cuts(self, where: Any, source: Core) -> tuple[bool, list[slice]]:
        """Whether `where` counts flat positions, and its slices."""
        numbers, is_list = np.ravel(where).tolist(), np.ndim(where) < 2
        if is_list and source.size == 1 and len(numbers) in (1, self.getRank()):
            return False, [slice(n, n + 1) for n in self._indices(numbers)]
        if is_list and len(numbers) == 2 and (source.size > 1 or self.getRank() == 1):
            return True, [self._span(numbers[0], numbers[1], self.getTotalData())]
        return False, self._block(numbers)
