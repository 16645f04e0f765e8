"""A lattice as data: numbered sites, and the bonds between them."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from math import prod
from operator import index
from typing import NamedTuple, Self

from tnsp_gpu.physics.cells import CELLS, Cell, Link, Shift
from tnsp_gpu.spelling import choose

BOUNDARIES = ("open", "periodic", "infinite")
MAX_SITES = 1_000_000


class Bond(NamedTuple):
    """Two sites. A term's first operator acts on `first`."""

    first: int
    second: int
    shift: Shift
    """From the first site's cell to the second's, as if no edge wrapped around."""
    direction: int
    """Equal for bonds that are translations of each other."""
    first_leg: str = ""
    second_leg: str = ""

    @property
    def sites(self) -> tuple[int, int]:
        return self.first, self.second


class End(NamedTuple):
    """A bond as one of its two sites sees it."""

    bond: int
    is_first: bool
    leg: str
    neighbour: int
    shift: Shift


class Lattice:
    """`size` counts cells: `[length]` or `[rows, columns]`.

    `boundary` is "open", "periodic" or "infinite" (then `size` is the unit cell), or a list of
    "open" or "periodic" for each axis. Site `(row * columns + column) * sites_per_cell +
    sublattice` lies in cell (row, column). A chain is one row.
    """

    def __init__(
        self, kind: str, size: int | Sequence[int], boundary: str | Sequence[str] = "open"
    ) -> None:
        self.kind = choose(kind, CELLS, "lattice kind")
        self._cell = CELLS[self.kind]
        self.size = _checked_size(self.kind, size, self._cell)
        self.boundary = _checked_boundary(boundary, self._cell.axes)
        if not self.is_infinite:
            self._refuse_self_coupling(self._cell.bonds, "neighbour")

    @classmethod
    def from_bonds(cls, bonds: Iterable[tuple[int, int]]) -> Self:
        """Any finite graph, with sites numbered from 0. Its legs are `bond0`, `bond1`, and so on.

        The graph is a single cell with one sublattice for each site.
        """
        pairs = [(index(first), index(second)) for first, second in bonds]
        if not pairs or any(
            a == b or not 0 <= min(a, b) <= max(a, b) < MAX_SITES for a, b in pairs
        ):
            raise ValueError(
                f"a graph needs bonds, each between two different sites from 0 to {MAX_SITES - 1}"
            )
        legs: list[list[str]] = [[] for _ in range(max(map(max, pairs)) + 1)]
        links = []
        for first, second in pairs:
            for site in (first, second):
                legs[site].append(f"bond{len(legs[site])}")
            links.append(Link(first, second, (0, 0), legs[first][-1], legs[second][-1]))
        lattice = object.__new__(cls)
        lattice.kind, lattice.size, lattice.boundary = "graph", (1,), ("open",)
        lattice._cell = Cell(1, tuple(map(tuple, legs)), tuple(links), (), (2, 0, 1))
        return lattice

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of cells."""
        return (1, self.size[0]) if len(self.size) == 1 else (self.size[0], self.size[1])

    @property
    def wraps(self) -> tuple[bool, bool]:
        """Whether the last row is joined to the first, and the last column to the first."""
        return len(self.size) == 2 and self.boundary[0] != "open", self.boundary[-1] != "open"

    @property
    def is_infinite(self) -> bool:
        return self.boundary[0] == "infinite"

    @property
    def sites_per_cell(self) -> int:
        return len(self._cell.legs)

    @property
    def site_count(self) -> int:
        return prod(self.size) * self.sites_per_cell

    def site(self, row: int, column: int, sublattice: int = 0) -> int | None:
        """The site's number, after wrapping around; None beyond an open edge."""
        rows, columns = self.shape
        wraps = self.wraps
        if (not wraps[0] and not 0 <= row < rows) or (not wraps[1] and not 0 <= column < columns):
            return None
        return (row % rows * columns + column % columns) * self.sites_per_cell + sublattice

    def position(self, site: int) -> tuple[int, int, int]:
        """Row, column and sublattice."""
        if not 0 <= site < self.site_count:
            raise ValueError(f"there is no site {site} on {self}, of {self.site_count} sites")
        cell, sublattice = divmod(site, self.sites_per_cell)
        return *divmod(cell, self.shape[1]), sublattice

    def legs(self, site: int) -> tuple[str, ...]:
        """The names of a site's bond legs, those that dangle at an open edge included."""
        return self._cell.legs[self.position(site)[2]]

    @cached_property
    def bonds(self) -> tuple[Bond, ...]:
        """Nearest neighbours. Two bonds between the same sites are both listed."""
        return self._translated(self._cell.bonds)

    @cached_property
    def second_neighbours(self) -> tuple[Bond, ...]:
        return self._translated(self._links(2))

    def pairs(self, distance: int) -> tuple[Bond, ...]:
        """The pairs that a term of range 1 or 2 acts on."""
        self._links(distance)
        return self.bonds if distance == 1 else self.second_neighbours

    def _links(self, distance: int) -> tuple[Link, ...]:
        """The pairs that start in one cell."""
        if distance not in (1, 2):
            raise ValueError(f"a range is 1 or 2, not {distance}")
        if distance == 1:
            return self._cell.bonds
        if not self._cell.second_neighbours:
            raise ValueError("a graph has no second neighbours; give those pairs as bonds")
        if not self.is_infinite:
            self._refuse_self_coupling(self._cell.second_neighbours, "second neighbour")
        return self._cell.second_neighbours

    def _pair_count(self, distance: int) -> int:
        """The length of `pairs`, without listing them."""
        return sum(
            prod(
                length if wraps else max(length - abs(shift), 0)
                for length, wraps, shift in zip(self.shape, self.wraps, link.shift, strict=True)
            )
            for link in self._links(distance)
        )

    @cached_property
    def _most_neighbours(self) -> int:
        if max(self.size) <= 3:
            return max(map(len, self.ends))
        return Lattice(self.kind, [min(n, 3) for n in self.size], self.boundary)._most_neighbours

    def line(self, distance: int) -> tuple[Bond, ...]:
        """One site paired with its like 1 to `distance` cells to the right, for correlations.

        On a finite lattice the line is centred, to keep it away from the edges.
        """
        rows, columns = self.shape
        if distance and not self.is_infinite and distance >= columns:
            raise ValueError(f"on {self} correlations reach a distance of {columns - 1} at most")
        row = 0 if self.wraps[0] else (rows - 1) // 2
        column = 0 if self.wraps[1] else (columns - 1 - distance) // 2
        sites = [
            (row * columns + (column + n) % columns) * self.sites_per_cell
            for n in range(distance + 1)
        ]
        return tuple(Bond(sites[0], sites[n], (0, n), 0) for n in range(1, distance + 1))

    @cached_property
    def ends(self) -> tuple[tuple[End, ...], ...]:
        """The bonds at each site."""
        ends: list[list[End]] = [[] for _ in range(self.site_count)]
        for number, bond in enumerate(self.bonds):
            back = (-bond.shift[0], -bond.shift[1])
            ends[bond.first].append(End(number, True, bond.first_leg, bond.second, bond.shift))
            ends[bond.second].append(End(number, False, bond.second_leg, bond.first, back))
        return tuple(map(tuple, ends))

    def _paths(self, pair: Bond) -> list[tuple[End, End]]:
        """The ways from a pair's first site to its second along two bonds."""
        return [
            (out, on)
            for out in self.ends[pair.first]
            for on in self.ends[out.neighbour]
            if on.neighbour == pair.second
            and (out.shift[0] + on.shift[0], out.shift[1] + on.shift[1]) == pair.shift
        ]

    def neel_pattern(self) -> list[float]:
        """Each spin's angle from the z axis, in turns: two directions, or three on triangles."""
        if self.kind == "graph":
            return self._alternating_pattern()
        count, per_cell, per_sublattice = self._cell.order
        if self.is_infinite and any(per_cell * length % count for length in self.size):
            fitting = [-(-length // count) * count for length in self.size]
            raise ValueError(
                f"the unit cell {list(self.size)} cannot hold Néel order, whose period on the "
                f"{self.kind} lattice is {count}; use size = {fitting}, or another start"
            )
        positions = map(self.position, range(self.site_count))
        return [(per_cell * (r + c) + per_sublattice * s) % count / count for r, c, s in positions]

    def _alternating_pattern(self) -> list[float]:
        """Up at an even distance from the first site of each connected part, else down."""
        turns: dict[int, float] = {}
        for root in range(self.site_count):
            queue = [] if root in turns else [root]
            turns.setdefault(root, 0.0)
            for site in queue:
                for end in self.ends[site]:
                    if end.neighbour not in turns:
                        turns[end.neighbour] = 0.5 - turns[site]
                        queue.append(end.neighbour)
        return [turns[site] for site in range(self.site_count)]

    def _translated(self, links: tuple[Link, ...]) -> tuple[Bond, ...]:
        rows, columns = self.shape
        bonds = []
        for cell in range(rows * columns):
            row, column = divmod(cell, columns)
            for number, link in enumerate(links):
                second = self.site(row + link.shift[0], column + link.shift[1], link.second)
                if second is not None:
                    first = cell * self.sites_per_cell + link.first
                    direction = 0 if self.kind == "graph" else number
                    bonds.append(Bond(first, second, link.shift, direction, *link[3:]))
        return tuple(bonds)

    def _refuse_self_coupling(self, links: tuple[Link, ...], relation: str) -> None:
        if any(self.site(*link.shift, link.second) == link.first for link in links):
            raise ValueError(
                f"on {self} a site would be its own {relation}; "
                "make the periodic axis longer, or open"
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lattice) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[object, ...]:
        return self.kind, self.size, self.boundary, self._cell.bonds

    def __repr__(self) -> str:
        if self.kind == "graph":
            return f"Lattice.from_bonds({[bond.sites for bond in self.bonds]})"
        boundary = self.boundary[0] if len(set(self.boundary)) == 1 else list(self.boundary)
        return f"Lattice({self.kind!r}, {list(self.size)}, {boundary!r})"

    def __str__(self) -> str:
        if self.kind == "graph":
            return f"the graph of {self.site_count} sites"
        size = "×".join(map(str, self.size))
        if self.kind == "chain" and not self.is_infinite:
            return f"the {self.boundary[0]} chain of length {size}"
        if self.is_infinite:
            return f"the infinite {self.kind} lattice with a unit cell of {size}"
        return f"the {size} {'/'.join(dict.fromkeys(self.boundary))} {self.kind} lattice"


def _checked_size(kind: str, size: int | Sequence[int], cell: Cell) -> tuple[int, ...]:
    lengths = tuple(map(index, size)) if isinstance(size, Iterable) else (index(size),)
    if len(lengths) != cell.axes or min(lengths) < 1:
        form = "[length]" if cell.axes == 1 else "[rows, columns]"
        raise ValueError(f"the size of a {kind} lattice is {form}, from 1 up, not {list(lengths)}")
    if prod(lengths) * len(cell.legs) > MAX_SITES:
        raise ValueError(f"size {list(lengths)} exceeds the limit of {MAX_SITES:,} sites")
    return lengths


def _checked_boundary(boundary: str | Sequence[str], axes: int) -> tuple[str, ...]:
    given = (boundary,) * axes if isinstance(boundary, str) else tuple(boundary)
    names = tuple(choose(name, BOUNDARIES, "boundary") for name in given)
    if len(names) != axes or 0 < names.count("infinite") < axes:
        raise ValueError(
            f"boundary {list(names)} does not suit a lattice of {axes} axes: give one word, "
            "or 'open' or 'periodic' for each axis"
        )
    return names
