"""One layer of a PEPS, with the spins of a batch of chains on it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor, contract, ones, stack
from tnsp_gpu.tensor.dtypes import DTypeLike, epsilon, underflow

CHAIN = "chain"


class Lines(NamedTuple):
    """The lattice cut into rows, or into columns."""

    sites: list[list[int]]
    back: str
    """The leg from a site to the line before it."""
    forth: str

    @classmethod
    def rows(cls, lattice: Lattice) -> "Lines":
        return cls(np.arange(lattice.site_count).reshape(lattice.shape).tolist(), "up", "down")

    @classmethod
    def columns(cls, lattice: Lattice) -> "Lines":
        return cls(np.arange(lattice.site_count).reshape(lattice.shape).T.tolist(), "left", "right")


class SingleLayer:
    """The site tensors, with "phys" first and without the legs that dangle at an edge.

    The two ends of a bond share a name, so one piece of code contracts in all four directions.
    The names repeat every second row and column, so a large lattice needs few contraction plans.
    """

    def __init__(
        self, lattice: Lattice, nodes: Sequence[Tensor], chi: int, dtype: DTypeLike
    ) -> None:
        self.lattice, self.chi = lattice, chi
        self.rounding = epsilon(nodes[0].dtype)  # of the state, whatever the layer's own type
        self.bonds = [_bond_names(lattice, site) for site in range(lattice.site_count)]
        self.nodes = []
        for site, (node, names) in enumerate(zip(nodes, self.bonds, strict=True)):
            inner = node.squeeze([leg for leg in lattice.legs(site) if leg not in names])
            self.nodes.append(inner.permute("phys", *names).rename(names).astype(dtype).copy())


def _bond_names(lattice: Lattice, site: int) -> dict[str, str]:
    row, column, _ = lattice.position(site)
    names = {
        "left": f"across{row % 2}{column % 2}",
        "up": f"along{row % 2}{column % 2}",
        "right": f"across{row % 2}{(column + 1) % 2}",
        "down": f"along{(row + 1) % 2}{column % 2}",
    }
    joined_legs = {end.leg for end in lattice.ends[site]}
    return {leg: name for leg, name in names.items() if leg in joined_legs}


class Batch:
    """Chains that advance together. Moves replace the entries of `spins`."""

    def __init__(self, layer: SingleLayer, spins: NDArray[Any]) -> None:
        """`spins` has a row for each chain."""
        self.layer, self.count = layer, len(spins)
        first = layer.nodes[0]
        table = Tensor(spins.T.astype(np.int64, order="C"), ("site", CHAIN), device=first.device)
        self.spins = [table.select({"site": site}) for site in range(len(layer.nodes))]
        self.unit = ones({CHAIN: self.count}, dtype=first.dtype, device=first.device)

    def fixed(self, site: int) -> Tensor:
        """The site's tensor at each chain's spin."""
        return self.layer.nodes[site].take("phys", self.spins[site])

    def host_spins(self) -> NDArray[np.int8]:
        return stack(self.spins, "site").numpy(CHAIN, "site").astype(np.int8)


def chainwise(first: Tensor, second: Tensor | None) -> Tensor:
    """The contraction within each chain. None stands for what lies beyond an edge."""
    if second is None:
        return first
    own, other = first.names, second.names
    if CHAIN not in own or CHAIN not in other:
        return contract(first, second)
    kept = [leg for leg in own if leg not in other] + [leg for leg in other if leg not in own]
    return contract(first, second, output=(CHAIN, *kept))


def log_product(factors: Sequence[Tensor]) -> Tensor:
    """Finite even if a factor is zero."""
    stacked = stack(factors, "factor")
    return stacked.maximum(underflow(stacked.dtype)).astype("float64").log().sum("factor")
