"""The projected entangled simplex state of the kagome lattice.

Xie, Chen, Yu, Kong, Normand and Xiang, PRX 4, 011025. Each triangle has a tensor of its own, which
entangles its three sites at once:

        c
        │               a, b, c: sites, each with legs up, down and phys
        ▲               ▲: a simplex, with legs a, b and c
       ╱ ╲
      a   b
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from tnsp_gpu.networks.state import BondEnds
from tnsp_gpu.peps.state import PEPS, NetworkState
from tnsp_gpu.physics import Lattice
from tnsp_gpu.physics.cells import Link
from tnsp_gpu.tensor import Tensor, contract, ones

CORNERS = ("a", "b", "c")
SITE_LEGS = ("up", "down", "phys")


class Triangle(NamedTuple):
    leg: str
    """The leg by which its sites are joined to it: "up" or "down"."""
    sites: tuple[int | None, ...]
    """At the corners a, b and c; None beyond an open edge."""


@lru_cache(maxsize=8)
def triangles(lattice: Lattice) -> tuple[Triangle, ...]:
    """The up triangle of every cell, and then the down triangle at every cell's site a."""
    if lattice.kind != "kagome":
        raise ValueError(f"a PESS lives on the kagome lattice, not on {lattice}; use a PEPS")
    cells = list(np.ndindex(lattice.shape))
    site = lattice.site
    up = [Triangle("up", (site(r, c, 0), site(r, c, 1), site(r, c, 2))) for r, c in cells]
    down = [
        Triangle("down", (site(r, c, 0), site(r, c - 1, 1), site(r - 1, c, 2))) for r, c in cells
    ]
    return (*up, *down)


def spokes(lattice: Lattice) -> list[BondEnds]:
    """The bonds of the PESS: a site and its leg, then a simplex node and its leg."""
    return [
        (site, triangle.leg, lattice.site_count + number, corner)
        for number, triangle in enumerate(triangles(lattice))
        for corner, site in zip(CORNERS, triangle.sites, strict=True)
        if site is not None
    ]


def is_spoke(link: Link) -> bool:
    """Whether a lattice bond carries a PESS bond once the simplices are merged into sites a."""
    return link.first == 0


@dataclass(frozen=True, repr=False, eq=False)
class PESS(NetworkState):
    """The nodes are the sites, with the legs up, down, phys, and then the simplices, with a, b, c.

    The simplices are in the order of `triangles`.
    """

    ansatz: ClassVar[str] = "pess"

    @classmethod
    def _node_legs(cls, lattice: Lattice) -> list[tuple[str, ...]]:
        return [*[SITE_LEGS] * lattice.site_count, *[CORNERS] * len(triangles(lattice))]

    @classmethod
    def _bond_ends(cls, lattice: Lattice) -> list[BondEnds]:
        return spokes(lattice)

    def as_peps(self) -> PEPS:
        """Each site a takes in both of its simplices, and the bonds from b to c have size 1."""
        return self._merged

    @cached_property
    def _merged(self) -> PEPS:
        lattice = self.lattice
        cells = lattice.site_count // 3
        nodes = []
        for site, node in enumerate(self.nodes[: lattice.site_count]):
            cell, sublattice = divmod(site, 3)
            if sublattice == 0:
                for leg, simplex in (("up", cell), ("down", cells + cell)):
                    names = {"a": leg, "b": f"{leg}_b", "c": f"{leg}_c"}
                    node = contract(node, self.nodes[lattice.site_count + simplex].rename(names))
            else:
                node = node.rename({"up": "up_a", "down": "down_a"})
                node = node.expand(*(leg for leg in lattice.legs(site) if leg not in node.names))
            nodes.append(node.permute(*lattice.legs(site), "phys"))
        return PEPS(lattice, tuple(nodes), self.bond_weights(), self.log_scale, self.sector)

    def bond_weights(self) -> tuple[Tensor, ...]:
        """The weights of `as_peps()`, without merging any tensors."""
        ends = ((site, f"{leg}_a") for site, leg, _, _ in spokes(self.lattice))
        by_end = dict(zip(ends, self.weights, strict=True))
        unit = ones(1, "weight", dtype=self.weights[0].dtype, device=self.device)
        return tuple(by_end.get((b.second, b.second_leg), unit) for b in self.lattice.bonds)
