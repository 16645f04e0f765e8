"""A PESS as a few tensors, so that all triangles of one kind are updated at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from tnsp_gpu.peps.pess import CORNERS, PESS, SITE_LEGS, spokes
from tnsp_gpu.peps.update.stack import Packing, Stacked, stack_weights, unstack_weights
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor, concatenate, ones, resized


@dataclass(frozen=True, slots=True)
class TriangleStack(Stacked):
    """The last site and the last weight are stand-ins for what lies beyond an open edge."""

    simplices: dict[str, Tensor]
    """For "up" and "down", legs (bond, a, b, c). Triangles are batched on the leg "bond"."""

    @classmethod
    def pack(cls, state: PESS, width: int) -> tuple[Self, float]:
        count, like = state.lattice.site_count, state.nodes[0]
        unit = ones(1, "weight", dtype=state.weights[0].dtype, device=like.device)
        absent = ones((1, 1, 1), SITE_LEGS, dtype=like.dtype, device=like.device)
        absent = resized(absent, {"phys": state.phys_dim})
        weights = stack_weights((*state.weights, unit), width, like)
        of_sites, of_simplices = _packings(state.lattice)
        sites, log_scale = of_sites.packed((*state.nodes[:count], absent), weights)
        simplices, more = of_simplices.packed(state.nodes[count:], weights)
        up, down = (
            simplices.select({"bond": s}) for s in (slice(count // 3), slice(count // 3, None))
        )
        return cls.of(state.lattice, (sites, up, down, weights)), log_scale + more

    def unpack(self, log_scale: float) -> PESS:
        weights, (of_sites, of_simplices) = unstack_weights(self.weights), _packings(self.lattice)
        *sites, _ = of_sites.unpacked(self.sites, self.weights, weights)
        simplices = concatenate(self.simplices.values(), "bond")
        nodes = (*sites, *of_simplices.unpacked(simplices, self.weights, weights))
        return PESS(self.lattice, nodes, weights[:-1], log_scale)

    @classmethod
    def shapes(cls, lattice: Lattice, width: int, phys_dim: int) -> list[dict[str, int]]:
        sites = {"site": lattice.site_count + 1, "up": width, "down": width, "phys": phys_dim}
        simplices = {"bond": lattice.site_count // 3, **dict.fromkeys(CORNERS, width)}
        return [sites, simplices, simplices, {"bond": len(spokes(lattice)) + 1, "k": width}]

    def tensors(self) -> tuple[Tensor, ...]:
        return self.sites, self.simplices["up"], self.simplices["down"], self.weights

    @classmethod
    def of(cls, lattice: Lattice, tensors: Sequence[Tensor]) -> Self:
        sites, up, down, weights = tensors
        return cls(lattice, sites, weights, {"up": up, "down": down})


def _packings(lattice: Lattice) -> tuple[Packing, Packing]:
    """Of the sites with their stand-in, and of the simplices. Each leg is its own slot."""
    count, legs = lattice.site_count, PESS._node_legs(lattice)
    bonds: list[dict[str, tuple[str, int]]] = [{} for _ in legs]
    for bond, (site, leg, simplex, corner) in enumerate(spokes(lattice)):
        bonds[site][leg], bonds[simplex][corner] = (leg, bond), (corner, bond)
    sites = Packing("site", ("up", "down"), [SITE_LEGS] * (count + 1), [*bonds[:count], {}])
    return sites, Packing("bond", CORNERS, legs[count:], bonds[count:])
