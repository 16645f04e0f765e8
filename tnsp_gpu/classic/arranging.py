"""Fusing, splitting and reordering legs. None of it moves values until they are needed."""

from collections.abc import Iterable
from math import prod
from typing import Self

from tnsp_gpu.classic.layout import is_placeholder, pieces_of, plain_layout, with_names
from tnsp_gpu.classic.naming import Named
from tnsp_gpu.classic.values import checked_shape
from tnsp_gpu.tensor import LegError
from tnsp_gpu.tensor.legs import Leg, Legs, as_legs


class Arrangeable(Named):
    # In place

    def fuse(self, first: Leg, last: Leg | None = None) -> None:
        """Merge the legs from `first` to `last`, by default the next. The first varies fastest."""
        start = self._axis(first)
        stop = self._axis(start + 2 if last is None else last) + 1
        if stop <= start:
            raise LegError(f"leg {last!r} comes before {first!r} in {self._legs()}; permute first")
        legs = self._layout
        self._layout = (*legs[:start], tuple(pieces_of(legs[start:stop])), *legs[stop:])

    def split(self, leg: Leg | None = None, count: int | None = None) -> None:
        """Undo every `fuse`, or cut one leg after its first `count` parts (by default 1).

        Given the name of a part, the cut is by default after that part.
        """
        legs = self._layout
        if leg is None:
            self._layout = tuple((piece,) for piece in pieces_of(legs))
            return
        axis, part = (
            self._holder(self._piece(leg)) if isinstance(leg, str) else (self._axis(leg), 0)
        )
        cut, pieces = part + 1 if count is None else count, legs[axis]
        if not 0 < cut < len(pieces):
            raise LegError(
                f"leg {axis + 1} of {self._legs()} cannot be cut after part {cut} of "
                f"{len(pieces)}; resetdim gives any shape"
            )
        self._layout = (*legs[:axis], pieces[:cut], pieces[cut:], *legs[axis + 1 :])

    def resetdim(self, shape: int | Iterable[int]) -> None:
        """A column-major reshape, which drops the names."""
        sizes = checked_shape(shape)
        if prod(sizes) != self.getTotalData():
            raise LegError(f"the elements of {self._legs()} do not fill the shape {list(sizes)}")
        self._layout = plain_layout(sizes)

    def permute(self, *order: Legs) -> None:
        """New leg k is old leg `order[k]`."""
        self.assign(self.p(*order))

    def forward(self, *legs: Legs) -> None:
        """Move legs, or all those of an owner, to the front in the order given."""
        self.assign(self.pf(*legs))

    def backward(self, *legs: Legs) -> None:
        """Move legs, or all those of an owner, to the back in the order given."""
        self.assign(self.pb(*legs))

    def killLeg(self, leg: Leg | None = None, mode: str | None = None) -> None:
        """Drop all legs of size 1 except `leg`; with "kill", drop only that one."""
        if mode not in (None, "kill") or (mode and leg is None):
            raise ValueError(f"killLeg takes a leg and then 'kill' or nothing, not {mode!r}")
        self._require_values()
        chosen = None if leg is None else self._axis(leg)
        dropped = [
            a for a, size in enumerate(self.shape) if size == 1 and (a == chosen) == bool(mode)
        ]
        if mode and not dropped:
            raise LegError(f"only a leg of size 1 can be dropped, not {leg!r} of {self._legs()}")
        kept = tuple(self._layout[a] for a in self._other_axes(dropped))
        self._layout = kept or plain_layout((1,))

    def RNdim(self) -> None:
        self.killLeg()

    # Fortran's operators, which give copies

    def p(self, *order: Legs) -> Self:
        axes = self._listed(order)
        if missing := self._other_axes(axes):
            raise LegError(f"the order leaves out leg {missing[0] + 1} of {self._legs()}")
        return self._reordered(axes)

    def pf(self, *legs: Legs) -> Self:
        axes = self._listed(legs)
        return self._reordered(axes + self._other_axes(axes))

    def pb(self, *legs: Legs) -> Self:
        axes = self._listed(legs)
        return self._reordered(self._other_axes(axes) + axes)

    def pi(self, position: Leg) -> Self:
        """With the first leg moved to `position`."""
        return self._moved(0, self._axis(position))

    def pbi(self, position: Leg) -> Self:
        """With the last leg moved to `position`."""
        return self._moved(self.getRank() - 1, self._axis(position))

    def con(self) -> Self:
        """The complex conjugate."""
        return self._derived(self._visible().conj())

    conjg = conj = con

    def T(self) -> Self:
        """The transpose of a matrix."""
        if self.getRank() > 2:
            raise LegError(f"only a matrix has a transpose; permute the legs of {self._legs()}")
        return self._reordered(list(reversed(range(self.getRank()))))

    def H(self) -> Self:
        """The conjugate, with all legs in reverse order."""
        return self.con()._reordered(list(reversed(range(self.getRank()))))

    def Hn(self) -> Self:
        """As `H`, and each owner gains or loses a trailing `+`."""
        result = self.H()
        result._layout = with_names(result._layout, [_daggered(name) for name in result._names()])
        return result

    def _listed(self, groups: Iterable[Legs]) -> list[int]:
        return self._axes([leg for group in groups for leg in as_legs(group)])

    def _moved(self, axis: int, place: int) -> Self:
        axes = self._other_axes([axis])
        axes.insert(place, axis)
        return self._reordered(axes)

    def _reordered(self, axes: list[int]) -> Self:
        return self._derived(self._visible().permute(axes), tuple(self._layout[a] for a in axes))


def _daggered(name: str | None) -> str | None:
    if name is None or is_placeholder(name):
        return name
    owner, _, leg = name.partition(".")
    return f"{owner[:-1] if owner.endswith('+') else owner + '+'}.{leg}"
