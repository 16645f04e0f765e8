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
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from tnsp_gpu.networks.state import require_bond_dim
from tnsp_gpu.peps.state import PEPS, NetworkState
from tnsp_gpu.physics import Bond, Lattice
from tnsp_gpu.tensor import Tensor, contract, ones, random
from tnsp_gpu.tensor.distributions import Seed
from tnsp_gpu.tensor.dtypes import DTypeLike, real_dtype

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


def spokes(lattice: Lattice) -> list[tuple[int, str, int, str]]:
    """The bonds of the PESS: a site and its leg, then a simplex node and its leg."""
    return [
        (site, triangle.leg, lattice.site_count + number, corner)
        for number, triangle in enumerate(triangles(lattice))
        for corner, site in zip(CORNERS, triangle.sites, strict=True)
        if site is not None
    ]


def is_spoke(lattice: Lattice, bond: Bond) -> bool:
    """Whether a lattice bond carries a PESS bond once the simplices are merged into sites a."""
    return lattice.position(bond.first)[2] == 0


@dataclass(frozen=True, repr=False, eq=False)
class PESS(NetworkState):
    """The nodes are the sites, and then the simplices in the order of `triangles`."""

    ansatz: ClassVar[str] = "pess"

    def __post_init__(self) -> None:
        legs = [SITE_LEGS] * self.lattice.site_count + [CORNERS] * len(triangles(self.lattice))
        self._check(legs, spokes(self.lattice))

    @classmethod
    def product(
        cls,
        lattice: Lattice,
        vectors: ArrayLike,
        *,
        dtype: DTypeLike | None = None,
        device: str | None = None,
    ) -> Self:
        """The product of one vector of amplitudes for each site."""
        count = len(triangles(lattice))
        sites = PEPS.product(lattice, vectors, dtype=dtype, device=device)
        simplex = ones((1, 1, 1), CORNERS, dtype=sites.dtype, device=sites.device)
        nodes = [node.squeeze((0, 1)).rename({0: "up", 1: "down"}) for node in sites.nodes]
        return cls._unweighted(lattice, nodes + [simplex] * count)

    @classmethod
    def random(
        cls,
        lattice: Lattice,
        bond_dim: int,
        *,
        phys_dim: int = 2,
        dtype: DTypeLike = "float64",
        device: str = "cpu",
        seed: Seed = None,
    ) -> Self:
        """Elements uniform in [0, 1)."""
        require_bond_dim(bond_dim)
        generator = np.random.default_rng(seed)
        shapes = [{"up": 1, "down": 1, "phys": phys_dim} for _ in range(lattice.site_count)]
        shapes += [dict.fromkeys(CORNERS, 1) for _ in triangles(lattice)]
        for site, leg, simplex, corner in spokes(lattice):
            shapes[site][leg] = shapes[simplex][corner] = bond_dim
        nodes = [random(shape, dtype=dtype, device=device, seed=generator) for shape in shapes]
        return cls._unweighted(lattice, nodes)

    @classmethod
    def _unweighted(cls, lattice: Lattice, nodes: list[Tensor]) -> Self:
        dtype, device = real_dtype(nodes[0].dtype), nodes[0].device
        sizes = (nodes[site].dim(leg) for site, leg, _, _ in spokes(lattice))
        weights = tuple(ones(size, "weight", dtype=dtype, device=device) for size in sizes)
        return cls(lattice, tuple(nodes), weights)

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
