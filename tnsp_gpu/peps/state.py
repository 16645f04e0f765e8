"""A projected entangled pair state on any lattice."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import ClassVar, Self

from tnsp_gpu.networks.state import BondEnds, MakeNode, State
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor, ones
from tnsp_gpu.tensor.dtypes import real_dtype


@dataclass(frozen=True, repr=False, eq=False)
class NetworkState(State):
    """What PEPS and PESS share. Each node holds the square roots of its bonds' weights."""

    def __post_init__(self) -> None:
        self._check(self._node_legs(self.lattice), self._bond_ends(self.lattice))

    @classmethod
    def _bond_ends(cls, lattice: Lattice) -> list[BondEnds]:
        """In the order of `weights`."""
        raise NotImplementedError

    @classmethod
    def _unweighted(cls, lattice: Lattice, nodes: Sequence[Tensor]) -> Self:
        dtype, device = real_dtype(nodes[0].dtype), nodes[0].device
        sizes = (nodes[node].dim(leg) for node, leg, _, _ in cls._bond_ends(lattice))
        weights = tuple(ones(size, "weight", dtype=dtype, device=device) for size in sizes)
        return cls(lattice, tuple(nodes), weights)

    @classmethod
    def _of_bond_dim(cls, lattice: Lattice, bond_dim: int, phys_dim: int, make: MakeNode) -> Self:
        return cls._from_tensors(
            lattice, map(make, cls._shapes(lattice, repeat(bond_dim), phys_dim))
        )

    @classmethod
    def _shapes(
        cls, lattice: Lattice, bond_sizes: Iterable[int], phys_dim: int
    ) -> list[dict[str, int]]:
        """The size of every leg of every node."""
        shapes = [
            {leg: phys_dim if leg == "phys" else 1 for leg in legs}
            for legs in cls._node_legs(lattice)
        ]
        for (a, a_leg, b, b_leg), size in zip(cls._bond_ends(lattice), bond_sizes, strict=False):
            shapes[a][a_leg] = shapes[b][b_leg] = size
        return shapes

    def as_peps(self) -> "PEPS":
        """The same wave function with one tensor for each site."""
        raise NotImplementedError

    def tensors(self) -> list[Tensor]:
        """One tensor for each site, such that `contract(*tensors)` is the wave function.

        The two ends of bond n are named `bond.n`, and the physical leg of site i, which comes
        last, `phys.i`. A bond from a site to itself, in a small unit cell, ends in `bond.n'`.
        """
        tensors = []
        for site, node in enumerate(self.as_peps().nodes):
            names = {"phys": f"phys.{site}"}
            for end in self.lattice.ends[site]:
                returns = end.neighbour == site and not end.is_first
                names[end.leg] = f"bond.{end.bond}" + "'" * returns
            dangling = [leg for leg in self.lattice.legs(site) if leg not in names]
            tensors.append(node.squeeze(dangling).rename(names))
        return tensors


@dataclass(frozen=True, repr=False, eq=False)
class PEPS(NetworkState):
    """One tensor for each site, with the legs `lattice.legs(site)` and then "phys".

    On the square lattice they are left, up, right, down, phys.
    """

    ansatz: ClassVar[str] = "peps"

    @classmethod
    def _node_legs(cls, lattice: Lattice) -> list[tuple[str, ...]]:
        return [(*lattice.legs(site), "phys") for site in range(lattice.site_count)]

    @classmethod
    def _bond_ends(cls, lattice: Lattice) -> list[BondEnds]:
        return [(b.first, b.first_leg, b.second, b.second_leg) for b in lattice.bonds]

    def as_peps(self) -> "PEPS":
        return self
