"""What changes a tensor's legs and none of its values: naming, ordering, fusing, slicing."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from math import prod
from operator import index
from typing import Any, Literal, Self

import numpy as np

from tnsp_gpu.backend import Array
from tnsp_gpu.backend.tracing import generated
from tnsp_gpu.tensor.alignment import same_legs
from tnsp_gpu.tensor.distributions import Seed, uniform
from tnsp_gpu.tensor.dtypes import DTypeError
from tnsp_gpu.tensor.legs import (
    FirstFastest,
    Leg,
    LegError,
    Legs,
    Names,
    Part,
    as_legs,
    check_names,
    describe,
    describe_leg,
    distinct_axes,
    find_axes,
    other_axes,
    renamed,
    reordered,
)
from tnsp_gpu.tensor.storage import Stored, require_tensors


class Reshapable(Stored):
    """The part of `Tensor` that needs no arithmetic."""

    __slots__ = ()

    def rename(self, names: Mapping[Any, str | None]) -> Self:
        """Give legs new names, all at once, so that two can swap."""
        return self._with_names(renamed(self._names, self._data.shape, *names, *names.values()))

    def named(self, owner: str) -> Self:
        """Name the legs `owner.1`, `owner.2` and so on."""
        return self._with_names(tuple(f"{owner}.{axis + 1}" for axis in range(self.ndim)))

    def _with_names(self, names: Names) -> Self:
        fusions = self._fusions and {
            new: self._fusions[old]
            for old, new in zip(self._names, names, strict=True)
            if old is not None and new is not None and old in self._fusions
        }
        return self._like(self._data, names, fusions)

    def permute(self, *legs: Legs) -> Self:
        """A view with the legs in a new order, given as one list or one by one."""
        listed = [leg for group in legs for leg in as_legs(group)]
        axes, names = reordered(self._names, self._data.shape, *listed)
        return self._like(self._data.transpose(axes), names, self._fusions)

    def fuse(self, legs: Legs, name: str, *, order: Literal["C", "F"] = "C") -> Self:
        """Merge `legs` into one, where the leftmost stood.

        The last of them varies fastest, or with `order="F"` the first, as in Fortran. Nothing is
        copied if they follow each other in memory.
        """
        if order not in ("C", "F"):
            raise ValueError(f"order is 'C' or 'F', not {order!r}")
        shape = self.shape
        axes = find_axes(self._names, shape, legs)
        if not axes or not isinstance(name, str):
            raise LegError(f"fusing {self._legs()} needs at least one leg, and a name")
        others = other_axes(self.ndim, axes)
        before, after = others[: min(axes)], others[min(axes) :]
        names = (*(self._names[a] for a in before), name, *(self._names[a] for a in after))
        fused = prod(shape[axis] for axis in axes)
        new_shape = (*(shape[a] for a in before), fused, *(shape[a] for a in after))
        check_names(names, new_shape)

        fusions = dict(self._fusions)
        parts = [
            Part(self._names[a], shape[a], fusions.pop(self._names[a] or "", ())) for a in axes
        ]
        fusions[name] = tuple(parts) if order == "C" else FirstFastest(parts)
        arranged = self._data.transpose(before + (axes if order == "C" else axes[::-1]) + after)
        return self._like(self._backend.reshape(arranged, new_shape), names, fusions)

    def split(self, leg: Leg, sizes: Mapping[str, int] | None = None) -> Self:
        """Undo one `fuse`, or factor any leg into the legs of `sizes`. Never copies."""
        axis = self.axis(leg)
        fusions = dict(self._fusions)
        parts = fusions.pop(self._names[axis] or "", None)
        whole = describe_leg(self._names, self.shape, axis)
        if sizes is not None:
            parts = tuple(Part(name, index(size), ()) for name, size in sizes.items())
            if prod(sizes.values()) != self.shape[axis] or min(sizes.values(), default=0) < 0:
                raise LegError(f"cannot split {whole} of {self._legs()} into {dict(sizes)}")
        if parts is None:
            raise LegError(
                f"{whole} of {self._legs()} is not fused; give the sizes to split it into"
            )
        names = (*self._names[:axis], *(part.name for part in parts), *self._names[axis + 1 :])
        shape = (*self.shape[:axis], *(part.size for part in parts), *self.shape[axis + 1 :])
        check_names(names, shape)
        fusions |= {part.name: part.parts for part in parts if part.name and part.parts}
        if not isinstance(parts, FirstFastest):
            return self._like(self._backend.reshape(self._data, shape), names, fusions)
        axes = list(range(len(shape)))
        axes[axis : axis + len(parts)] = reversed(axes[axis : axis + len(parts)])
        data = self._backend.reshape(self._data, tuple(shape[a] for a in axes))
        return self._like(data.transpose(axes), names, fusions)

    def expand(self, *names: str) -> Self:
        """Append legs of size 1."""
        shape = self.shape + (1,) * len(names)
        check_names(self._names + names, shape)
        return self._like(self._backend.reshape(self._data, shape), self._names + names)

    def squeeze(self, legs: Legs | None = None) -> Self:
        """Drop the given legs, which must have size 1, or else all that have."""
        if legs is None:
            legs = [axis for axis, size in enumerate(self.shape) if size == 1]
        axes = find_axes(self._names, self.shape, legs)
        if any(self.shape[axis] != 1 for axis in axes):
            raise LegError(f"only legs of size 1 can be dropped, not {legs!r} of {self._legs()}")
        return self.select(dict.fromkeys(axes, 0))

    def select(self, positions: Mapping[Any, int | slice]) -> Self:
        """A view of part of the tensor: an index removes its leg, and a slice keeps it."""
        shape, names = self._data.shape, list(self._names)
        chosen: list[int | slice] = [slice(None)] * len(shape)
        axes = distinct_axes(self._names, shape, *positions)
        for axis, position in sorted(zip(axes, positions.values(), strict=True), reverse=True):
            if not isinstance(position, slice):
                position = index(position)
                self._check_range(axis, position, position)
                del names[axis]
            chosen[axis] = position
        return self._like(self._data[(*chosen, ...)], tuple(names))

    def take(self, leg: Leg, positions: Sequence[int] | Stored) -> Self:
        """Copy the slices of `leg` at `positions`.

        Positions in a tensor of one leg stay on the device, unchecked, and pass their leg's
        name to the result.
        """
        axis = self.axis(leg)
        names, vector = self._positions(axis, positions)
        return self._like(self._backend.take(self._data, vector, axis), names)

    def put(self, leg: Leg, positions: Sequence[int] | Stored, values: Stored) -> Self:
        """A copy in which `take(leg, positions)` is `values`. The positions must be distinct."""
        require_tensors(values)
        self._require_same_device(values)
        if values.dtype != self.dtype and not values.dtype.kind == self.dtype.kind == "U":
            raise DTypeError(f"cannot put {values.dtype} values in a {self.dtype} tensor")
        axis = self.axis(leg)
        names, vector = self._positions(axis, positions)
        shape = (*self.shape[:axis], vector.size, *self.shape[axis + 1 :])
        _, placement = same_legs((names, shape), (values._names, values.shape))
        longer_strings = values.dtype.itemsize > self.dtype.itemsize
        data = self.astype(values.dtype)._data if longer_strings else self._backend.copy(self._data)
        self._backend.assign(data, (*[slice(None)] * axis, vector), placement.view(values._data))
        return self._like(data, self._names)

    def _positions(self, axis: int, positions: Iterable[int] | Stored) -> tuple[Names, Array]:
        """The names of the selected part, and the positions on this device."""
        if not isinstance(positions, Stored):
            vector = np.array([index(position) for position in positions], np.int64)
            if vector.size:
                self._check_range(axis, int(vector.min()), int(vector.max()))
            return self._names, self._backend.from_host(vector)
        self._require_same_device(positions)
        if positions.ndim != 1 or positions.dtype.kind != "i":
            raise DTypeError(f"positions are integers on one leg, not {positions._legs()}")
        name = positions._names[0] or self._names[axis]
        return renamed(self._names, self._data.shape, axis, name), positions._data

    def _check_range(self, axis: int, lowest: int, highest: int) -> None:
        size = self._data.shape[axis]
        if lowest < -size or highest >= size:
            raise LegError(
                f"index {highest if highest >= size else lowest} is outside "
                f"{describe_leg(self._names, self.shape, axis)} of {self._legs()}"
            )

    def enlarge(
        self,
        sizes: Mapping[Any, int],
        *,
        noise: float = 0.0,
        seed: Seed = None,
    ) -> Self:
        """Grow legs to `sizes`. New elements are zero, or uniform in [-noise, noise)."""
        grown = list(self._data.shape)
        axes = distinct_axes(self._names, self._data.shape, *sizes)
        for axis, size in zip(axes, sizes.values(), strict=True):
            grown[axis] = index(size)
        shape = tuple(grown)
        if shape == self._data.shape and not noise:
            return self._like(self._data, self._names, self._fusions)
        if any(new < old for new, old in zip(shape, self.shape, strict=True)):
            raise LegError(
                f"cannot enlarge {self._legs()} to {describe(self._names, shape)}; "
                "select() shrinks a leg"
            )
        if noise:
            if self.dtype.kind not in "fc":
                raise DTypeError(f"noise needs floating data, not {self.dtype}")
            make = partial(uniform, np.random.default_rng(seed), shape, self.dtype, -noise, noise)
            data = generated(self._backend, shape, self.dtype, make)
        else:
            data = self._backend.full(shape, 0, self.dtype)
        self._backend.assign(data, (*map(slice, self.shape), ...), self._data)
        return self._like(data, self._names)
