"""Names of the form `owner.leg`, and finding legs by them or by positions from 1."""

from collections.abc import Iterable
from operator import index
from typing import overload

from tnsp_gpu.classic.layout import pieces_of, with_names
from tnsp_gpu.classic.storage import Stored
from tnsp_gpu.tensor import LegError
from tnsp_gpu.tensor.legs import Leg, Legs, as_legs


def owner_of(name: str | None) -> str:
    return (name or "").partition(".")[0]


class Named(Stored):
    def setName(self, leg: Leg | Iterable[str], name: str | None = None) -> None:
        """`(k, "A.x")` names a leg, `("A.x", "B.y")` renames one, and `("A", "Q")` an owner.

        `("A")` gives all legs one owner, and a list gives each its name. A new name without a dot
        replaces only the owner. Legs that had no names become `A.1`, `A.2` and so on.
        """
        self._require_values()
        old = self._names()
        if name is not None:
            changes = dict.fromkeys(self._pieces_called(leg), name)  # type: ignore[arg-type]
        elif isinstance(leg, str):
            changes = dict.fromkeys(range(len(old)), leg)
        elif isinstance(leg, Iterable) and len(listed := list(leg)) == len(old):
            changes = dict(enumerate(listed))
        else:
            raise LegError(f"setName of {self._legs()} needs a name for each leg, not {leg!r}")
        changes = {piece: _checked(new) for piece, new in changes.items()}
        first = next(iter(changes.values()))
        if "." in first and len(changes) > len(set(changes.values())):
            raise LegError(f"several legs of {self._legs()} would have one name, such as {first!r}")

        names: list[str | None] = []
        for piece, previous in enumerate(old):
            previous = previous or f"{owner_of(first)}.{piece + 1}"
            new = changes.get(piece, previous)
            names.append(new if "." in new else f"{new}.{previous.partition('.')[2]}")
        self._layout = with_names(self._layout, names)

    @overload
    def outName(self) -> list[str]: ...
    @overload
    def outName(self, leg: Leg) -> str: ...
    def outName(self, leg: Leg | None = None) -> str | list[str]:
        """The name of one leg, or of all."""
        if leg is None:
            return [self.outName(k + 1) for k in range(self.getRank())]
        name = self._names()[self._piece(leg)]
        if name is None:
            raise LegError(f"the legs of {self._legs()} have no names; give them some with setName")
        return name

    getName = outName

    def outTensorName(self, leg: Leg) -> str:
        return owner_of(self.outName(leg))

    def outDimName(self, leg: Leg) -> str:
        return self.outName(leg).partition(".")[2]

    def ifName(self, name: str | None = None) -> bool:
        """Whether there is such a name or owner, or any name at all."""
        return any(self._names()) if name is None else bool(self._matches(name.strip()))

    def cleanName(self) -> None:
        self._layout = with_names(self._layout, [None] * len(self._names()))

    def NameOrder(self, name: str) -> int:
        """The position of the first leg of that name, or 0."""
        return self.FindOrder(name) if self.ifName(name) else 0

    def FindOrder(self, name: str) -> int:
        """The position of the first leg of that name."""
        return self._whole_leg(self._found(name)[0]) + 1

    @overload
    def dim(self) -> list[int]: ...
    @overload
    def dim(self, leg: Leg) -> int: ...
    def dim(self, leg: Leg | None = None) -> int | list[int]:
        """The size of one leg, or of all."""
        return list(self.shape) if leg is None else self.shape[self._axis(leg)]

    @property
    def names(self) -> tuple[str | None, ...]:
        """Of the visible legs. A fused leg has none."""
        return tuple(leg[0].name if len(leg) == 1 else None for leg in self._layout)

    # An axis counts the visible legs from 0, and a piece the elementary legs.

    def _axis(self, leg: Leg) -> int:
        if isinstance(leg, str):
            return self._whole_leg(self._piece(leg))
        if isinstance(leg, bool) or not hasattr(leg, "__index__"):
            raise TypeError(f"a leg is given by name or by position, not as {leg!r}")
        self._require_values()
        if not 1 <= index(leg) <= self.getRank():
            raise LegError(f"no leg {leg} in {self._legs()}: positions count from 1")
        return index(leg) - 1

    def _axes(self, legs: Legs) -> list[int]:
        """Distinct axes. An owner stands for all its legs."""
        axes = []
        for leg in as_legs(legs):
            if isinstance(leg, str) and "." not in leg:
                axes += self._owned_axes(leg)
            else:
                axes.append(self._axis(leg))
        if len(set(axes)) < len(axes):
            raise LegError(f"{legs!r} lists a leg of {self._legs()} twice")
        return axes

    def _other_axes(self, axes: Iterable[int]) -> list[int]:
        return sorted(set(range(self.getRank())) - set(axes))

    def _owned_axes(self, owner: str) -> list[int]:
        pieces = self._found(owner)
        axes = sorted({self._holder(piece)[0] for piece in pieces})
        if sum(len(self._layout[axis]) for axis in axes) > len(pieces):
            raise LegError(
                f"legs of {owner!r} are fused with others in {self._legs()}; split first"
            )
        return axes

    def _names(self) -> list[str | None]:
        return [piece.name for piece in pieces_of(self._layout)]

    def _matches(self, name: str) -> list[int]:
        names = self._names() if "." in name else map(owner_of, self._names())
        return [piece for piece, own in enumerate(names) if own and own == name]

    def _found(self, name: str) -> list[int]:
        if pieces := self._matches(name.strip()):
            return pieces
        self._require_values()
        raise LegError(f"no leg {'' if '.' in name else 'of the owner '}{name!r} in {self._legs()}")

    def _piece(self, leg: Leg) -> int:
        if isinstance(leg, str):
            first, *others = self._found(leg)
            if others:
                raise LegError(f"{leg!r} fits several legs of {self._legs()}; give its position")
            return first
        axis = self._axis(leg)
        if len(self._layout[axis]) > 1:
            raise LegError(f"leg {leg} of {self._legs()} is fused, so it has no name; split first")
        return sum(map(len, self._layout[:axis]))

    def _pieces_called(self, leg: Leg) -> list[int]:
        return self._found(leg) if isinstance(leg, str) and "." not in leg else [self._piece(leg)]

    def _holder(self, piece: int) -> tuple[int, int]:
        """The axis that a piece belongs to, and its place there."""
        return [(a, n) for a, leg in enumerate(self._layout) for n in range(len(leg))][piece]

    def _whole_leg(self, piece: int) -> int:
        axis, _ = self._holder(piece)
        if len(self._layout[axis]) > 1:
            raise LegError(
                f"{self._names()[piece]!r} is fused into leg {axis + 1} of {self._legs()}; "
                "split first, or give that position"
            )
        return axis


def _checked(name: object) -> str:
    """Without the blanks that Fortran pads a string with."""
    if not isinstance(name, str):
        raise TypeError(f"a name is a string such as 'A.left', not {name!r}")
    if not all(name.strip().split(".", 1)):
        raise LegError(f"a name is 'owner.leg' or 'owner', not {name!r}")
    return str(name.strip())
