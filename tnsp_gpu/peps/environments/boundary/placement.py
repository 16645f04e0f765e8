"""Which strip each density matrix is read from.

A pair that extends further down than across is read from the transposed lattice. So neighbours
need one row, and second neighbours at most two, each of which multiplies the work by D².
"""

from collections import defaultdict
from collections.abc import Iterable, Set
from typing import NamedTuple

from tnsp_gpu.physics import Bond, Lattice


class StripSite(NamedTuple):
    """A site within a strip."""

    column: int
    row: int
    sublattice: int
    site: int

    def opened_as(self, name: str) -> dict[tuple[int, str], str]:
        return {(self.row, f"phys.{self.sublattice}"): name}


class Strip(NamedTuple):
    transposed: bool
    last_row: int
    height: int


Pairs = Set[tuple[StripSite, StripSite]]
"""The first of each lies in an earlier column than the second."""


def strips_of(lattice: Lattice, pairs: Iterable[Bond]) -> dict[Strip, Pairs]:
    """The pairs that join two cells, by the strip that holds them."""
    strips: dict[Strip, set[tuple[StripSite, StripSite]]] = defaultdict(set)
    for pair in pairs:
        if pair.shift == (0, 0):
            continue
        down, across = map(abs, pair.shift)
        transposed = down > across
        ends = []
        for site in pair.sites:
            row, column, sublattice = lattice.position(site)
            row, column = (column, row) if transposed else (row, column)
            ends.append(StripSite(column, row, sublattice, site))
        top, last = sorted(end.row for end in ends)
        first, second = sorted(end._replace(row=end.row - top) for end in ends)
        strips[Strip(transposed, last, last - top + 1)].add((first, second))
    return dict(strips)


def whole_cells(lattice: Lattice, strips: dict[Strip, Pairs]) -> dict[Strip, set[int]]:
    """The columns of the cells that pairs between cells do not tell everything about."""
    paired = {end.site for pairs in strips.values() for pair in pairs for end in pair}
    cells: dict[Strip, set[int]] = defaultdict(set)
    for site in range(0, lattice.site_count, lattice.sites_per_cell):
        if lattice.sites_per_cell > 1 or site not in paired:
            row, column, _ = lattice.position(site)
            cells[Strip(transposed=False, last_row=row, height=1)].add(column)
    return dict(cells)
