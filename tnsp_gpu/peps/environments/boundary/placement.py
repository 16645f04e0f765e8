"""Which strip each density matrix is read from.

A pair that extends further down than across is read from the transposed lattice. So neighbours
need one row, and second neighbours at most two, each of which multiplies the work by D².
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from tnsp_gpu.physics import Bond, Lattice


class Place(NamedTuple):
    """A site within a strip."""

    column: int
    row: int
    sublattice: int
    site: int


class Strip(NamedTuple):
    transposed: bool
    last_row: int
    height: int


Pairs = set[tuple[Place, Place]]
"""The first of each lies in an earlier column than the second."""


def strips_of(lattice: Lattice, pairs: Iterable[Bond]) -> dict[Strip, Pairs]:
    """The pairs that join two cells, by the strip that holds them."""
    strips: dict[Strip, Pairs] = defaultdict(set)
    for pair in pairs:
        if pair.shift == (0, 0):
            continue
        down, across = map(abs, pair.shift)
        transposed = down > across
        places = []
        for site in pair.sites:
            row, column, sublattice = lattice.position(site)
            row, column = (column, row) if transposed else (row, column)
            places.append(Place(column, row, sublattice, site))
        top, last = sorted(place.row for place in places)
        first, second = sorted(place._replace(row=place.row - top) for place in places)
        strips[Strip(transposed, last, last - top + 1)].add((first, second))
    return dict(strips)


def reaches(pairs: Pairs) -> dict[Place, int]:
    """For each first site, the last column in which it has a partner."""
    return {first: second.column for first, second in sorted(pairs)}
