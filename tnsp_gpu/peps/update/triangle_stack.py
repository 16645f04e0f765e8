"""A PESS as a few tensors, so that all triangles of one kind are updated at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from tnsp_gpu.peps.pess import CORNERS, PESS, SITE_LEGS, spokes
from tnsp_gpu.peps.update.stack import stack_weights
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor, concatenate, contract, ones, stack


@dataclass(frozen=True, slots=True)
class TriangleStack:
    """As `Stack`: all nodes hold their bonds' full weights, and are padded to one size.

    The last site and the last weight are stand-ins for what lies beyond an open edge.
    """

    lattice: Lattice
    sites: Tensor
    """Legs (site, up, down, phys)."""
    simplices: dict[str, Tensor]
    """For "up" and "down", legs (bond, a, b, c). Triangles are batched on the leg "bond"."""
    weights: Tensor

    @classmethod
    def of(cls, lattice: Lattice, tensors: Sequence[Tensor]) -> Self:
        """The inverse of `tensors`."""
        sites, up, down, weights = tensors
        return cls(lattice, sites, {"up": up, "down": down}, weights)

    def tensors(self) -> tuple[Tensor, ...]:
        return self.sites, self.simplices["up"], self.simplices["down"], self.weights

    def fingerprint(self) -> tuple[Tensor, ...]:
        bra = self.sites.conj().rename({"phys": "phys*"})
        return self.weights, contract(self.sites, bra, output=("site", "phys", "phys*"))

    def narrowed(self, width: int) -> Self:
        if width >= self.weights.dim("k"):
            return self
        kept = dict.fromkeys(("up", "down", "k", *CORNERS), slice(width))
        parts = (
            t.select({leg: kept[leg] for leg in kept if leg in t.names}) for t in self.tensors()
        )
        return self.of(self.lattice, [part.copy() for part in parts])

    def unpack(self, log_scale: float) -> PESS:
        count = self.lattice.site_count
        simplices = concatenate(self.simplices.values(), "bond")
        nodes = [self.sites.select({"site": site}) for site in range(count)]
        nodes += [simplices.select({"bond": number}) for number in range(simplices.dim("bond"))]
        kept = [{leg: slice(1) for leg in node.names if leg != "phys"} for node in nodes]
        sizes = (self.weights > 0).sum("k").numpy().tolist()
        inverse_roots = self.weights.sqrt().reciprocal(0)
        weights = []
        for bond, (site, leg, simplex, corner) in enumerate(spokes(self.lattice)):
            for node, name in ((site, leg), (simplex, corner)):
                nodes[node] = nodes[node] * inverse_roots.select({"bond": bond}).rename({"k": name})
                kept[node][name] = slice(sizes[bond])
            weights.append(
                self.weights.select({"bond": bond, "k": slice(sizes[bond])}).rename({"k": "weight"})
            )
        trimmed = (
            node.select(part).permute(SITE_LEGS if number < count else CORNERS).copy()
            for number, (node, part) in enumerate(zip(nodes, kept, strict=True))
        )
        return PESS(self.lattice, tuple(trimmed), tuple(weights), log_scale)


def pack_triangles(state: PESS, width: int) -> tuple[TriangleStack, float]:
    count, like = state.lattice.site_count, state.nodes[0]
    nodes = list(state.nodes)
    for (site, leg, simplex, corner), weight in zip(
        spokes(state.lattice), state.weights, strict=True
    ):
        for node, name in ((site, leg), (simplex, corner)):
            nodes[node] = nodes[node] * weight.sqrt().rename({"weight": name})
    absent = ones((1, 1, 1), SITE_LEGS, dtype=like.dtype, device=like.device)
    padding = {"up": width, "down": width, "phys": state.phys_dim}
    sites = stack((node.enlarge(padding) for node in (*nodes[:count], absent)), "site")
    simplices = stack(
        (node.enlarge(dict.fromkeys(CORNERS, width)) for node in nodes[count:]), "bond"
    )
    norms = sites.norm(SITE_LEGS), simplices.norm(CORNERS)
    simplices, cells = simplices / norms[1], count // 3
    halves = {"up": slice(cells), "down": slice(cells, None)}
    unit = ones(1, "weight", dtype=state.weights[0].dtype, device=like.device)
    packed = TriangleStack(
        state.lattice,
        sites / norms[0],
        {leg: simplices.select({"bond": half}) for leg, half in halves.items()},
        stack_weights((*state.weights, unit), width, like),
    )
    return packed, sum(norm.log().astype("float64").sum() for norm in norms)
