"""Giving every bond a slot at each of its sites, so that all sites stack into one tensor."""

from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from tnsp_gpu.physics.colouring import colour
from tnsp_gpu.physics.lattice import End, Lattice


class Slots(NamedTuple):
    names: tuple[str, ...]
    of_bond: tuple[tuple[str, str], ...]
    """The slot of each bond at its first and at its second site."""
    colours: tuple[tuple[int, ...], ...]
    """Groups of bonds that share no site."""

    def near(self, end: End) -> str:
        """The bond's slot at the site that `end` belongs to."""
        return self.of_bond[end.bond][not end.is_first]

    def far(self, end: End) -> str:
        return self.of_bond[end.bond][end.is_first]


@lru_cache(maxsize=8)
def assign_slots(lattice: Lattice) -> Slots:
    """As few slots as the busiest site has bonds, where the lattice allows."""
    bonds = lattice.bonds
    pattern = _sublattices(lattice)
    kinds = [(bond.direction, pattern[bond.first]) for bond in bonds]
    colours = colour([bond.sites for bond in bonds], kinds)
    degree = max(map(len, lattice.ends))
    if len(colours) <= degree and all(bond.first != bond.second for bond in bonds):
        # A slot for each colour: both ends of all its bonds are then reduced in one call.
        colour_of = {bond: number for number, members in enumerate(colours) for bond in members}
        numbers = [(colour_of[bond],) * 2 for bond in range(len(bonds))]
    else:
        # An odd ring needs more colours than slots, so go by the lattice's own legs.
        used: list[dict[str, int]] = [{} for _ in range(lattice.sites_per_cell)]

        def slot(site: int, leg: str) -> int:
            legs = used[site % lattice.sites_per_cell]
            return legs.setdefault(leg, len(legs))

        numbers = [(slot(b.first, b.first_leg), slot(b.second, b.second_leg)) for b in bonds]
    names = tuple(f"slot.{n}" for n in range(max(map(max, numbers), default=-1) + 1))
    return Slots(names, tuple((names[a], names[b]) for a, b in numbers), tuple(map(tuple, colours)))


def _sublattices(lattice: Lattice) -> list[float]:
    """In a unit cell, sites that the order makes alike get their gates in the same sequence.

    Their tensors then stay equal, and CTMRG does its work for one of them.
    """
    if lattice.is_infinite:
        with suppress(ValueError):  # the cell cannot hold the order
            return lattice.neel_pattern()
    return [0.0] * lattice.site_count
