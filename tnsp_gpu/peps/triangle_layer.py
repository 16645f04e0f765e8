"""The simple update of a PESS: three-site gates on all up, or all down, triangles at once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np

from tnsp_gpu.networks import Cost
from tnsp_gpu.peps.cost import HOST_ITEMSIZE, StateShape
from tnsp_gpu.peps.layer import Update
from tnsp_gpu.peps.pess import CORNERS, PESS, SITE_LEGS, spokes, triangles
from tnsp_gpu.peps.stack import positions, stack_weights, weight_scale
from tnsp_gpu.physics import Lattice, Model, trotter
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.tensor import Tensor, concatenate, contract, gram_factor, ones, stack, svd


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


class TriangleLayer:
    """The simplex, its three sites and the gate are contracted, and split by a higher-order SVD.

          x_c
           │
           c ── P_c          Each site becomes u s, from the SVD across its own legs (x, P).
           │                 The new simplex is the whole, projected on the three u.
           ▲
    x_a ─ a   b ─ x_b
          │   │
         P_a P_b
    """

    def __init__(self, packed: TriangleStack, leg: str, model: Model) -> None:
        lattice, self._device = packed.lattice, packed.sites.device
        self._dtype, self._model = packed.sites.dtype, model
        self.leg, self._outer = leg, "down" if leg == "up" else "up"
        self.triangles = [triangle for triangle in triangles(lattice) if triangle.leg == leg]
        bond_of = {(site, own): n for n, (site, own, _, _) in enumerate(spokes(lattice))}

        corners = [[t.sites[corner] for t in self.triangles] for corner in range(3)]
        self._sites = [
            self._positions([lattice.site_count if s is None else s for s in sites])
            for sites in corners
        ]
        self._bonds = [
            self._positions([len(bond_of) if s is None else bond_of[s, leg] for s in sites])
            for sites in corners
        ]
        present = [
            (n, site)
            for n, site in enumerate(s for sites in corners for s in sites)
            if site is not None
        ]
        self._present = self._positions([n for n, _ in present])
        self._present_sites = self._positions([site for _, site in present])
        self._present_bonds = self._positions([bond_of[site, leg] for _, site in present])
        self._absent = [
            Tensor([site is None for site in sites], "bond", device=self._device)
            if None in sites
            else None
            for sites in corners
        ]
        uses = Counter(site for site, _ in bond_of)
        self._shares = np.array(
            [[0 if site is None else 1 / uses[site] for site in t.sites] for t in self.triangles]
        )
        """The part of a site's own term that falls to each corner."""

    def _positions(self, numbers: list[int]) -> Tensor:
        return positions(numbers, "bond", self._device)

    def gates(self, z: complex) -> tuple[Tensor, float]:
        matrices, log_scale = trotter.gates(self._hamiltonians(), z)
        legs = ("bond", *(f"P.{c}" for c in CORNERS), *(f"p.{c}" for c in CORNERS))
        array = matrices.reshape(-1, *[self._model.dimension] * 6)
        return Tensor(array, legs, dtype=self._dtype, device=self._device), log_scale

    def _hamiltonians(self) -> Matrix:
        model, d = self._model, self._model.dimension

        def embedded(operator: Matrix, corners: tuple[int, ...]) -> Matrix:
            order = np.argsort([*corners, *(c for c in range(3) if c not in corners)])
            whole = np.kron(operator, np.eye(d ** (3 - len(corners)))).reshape((d,) * 6)
            return whole.transpose(*order, *order + 3).reshape(d**3, d**3).astype(np.complex128)

        terms: dict[tuple[int, ...], Matrix] = {(c,): model.site_operator for c in range(3)}
        if 1 in model.pair_operators:
            terms |= dict.fromkeys(combinations(range(3), 2), model.pair_operators[1])
        shares = [
            self._shares[:, at[0]] if len(at) == 1 else self._shares[:, at].all(axis=1)
            for at in terms
        ]
        matrices = [embedded(operator, at) for at, operator in terms.items()]
        hamiltonians: Matrix = np.tensordot(shares, matrices, (0, 0))
        return hamiltonians

    def inverse(self, packed: TriangleStack, corner: str) -> Tensor:
        """1/λ on the bonds at one corner."""
        weights = packed.weights.take("bond", self._bonds[CORNERS.index(corner)])
        return weights.reciprocal(0).rename({"k": corner})

    def joined(self, packed: TriangleStack, corners: Sequence[str] = CORNERS) -> Tensor:
        """Each simplex with its sites at `corners`. The site at a turns leg a into x.a and p.a."""
        theta = packed.simplices[self.leg]
        for corner in corners:
            sites, inverse = self._sites[CORNERS.index(corner)], self.inverse(packed, corner)
            names = {self.leg: corner, self._outer: f"x.{corner}", "phys": f"p.{corner}"}
            site = packed.sites.take("site", sites).rename(names) * inverse
            kept = [name for name in theta.names if name != corner]
            theta = contract(theta, site, output=(*kept, f"x.{corner}", f"p.{corner}"))
        return theta

    def apply(self, packed: TriangleStack, gates: Tensor, bond_dim: int) -> Update[TriangleStack]:
        own_legs = [(f"x.{corner}", f"P.{corner}") for corner in CORNERS]
        every = [leg for legs in own_legs for leg in legs]
        theta = contract(self.joined(packed), gates, output=("bond", *every))
        width = packed.weights.dim("k")
        simplex, sites, weights, discarded = theta, [], [], []
        for corner, (outer, phys) in zip(CORNERS, own_legs, strict=True):
            others = [leg for leg in every if leg not in (outer, phys)]
            factor = gram_factor(theta, others, bond="rest", batch="bond")
            u, s, _ = result = svd(
                factor, (outer, phys), bond=corner, batch="bond", max_dim=bond_dim
            )
            scale, _ = weight_scale(s, corner)
            kept = [name for name in simplex.names if name not in (outer, phys)]
            simplex = contract(simplex, u.conj() * (scale > 0), output=(*kept, corner))
            weight = s * scale
            names = {outer: self._outer, phys: "phys", corner: self.leg}
            sites.append((u * weight).enlarge({corner: width}).rename(names))
            weights.append(weight.enlarge({corner: width}).rename({corner: "k"}))
            assert isinstance(result.discarded, Tensor)
            discarded.append(result.discarded)

        for absent, site in zip(self._absent, sites, strict=True):
            if absent is not None:
                # The stand-in for a site beyond the edge is not updated, so its phase stays here.
                simplex = simplex * site.select({"up": 0, "down": 0, "phys": 0}).where(absent, 1)
        norms = simplex.norm(CORNERS)
        simplex = (simplex / norms).enlarge(dict.fromkeys(CORNERS, width))
        new_sites, new_weights = (
            concatenate(ts, "bond").take("bond", self._present) for ts in (sites, weights)
        )
        packed = replace(
            packed,
            sites=packed.sites.put("site", self._present_sites, new_sites),
            simplices=packed.simplices | {self.leg: simplex},
            weights=packed.weights.put("bond", self._present_bonds, new_weights),
        )
        return Update(packed, norms, concatenate(discarded, "bond"))


def triangle_layers(packed: TriangleStack, model: Model) -> list[TriangleLayer]:
    _require_nearest_neighbours(model)
    return [TriangleLayer(packed, leg, model) for leg in ("up", "down")]


def triangle_update_cost(shape: StateShape, model: Model, order: int) -> Cost:
    _require_nearest_neighbours(model)
    width, d, cells = shape.bond_dim, shape.phys_dim, shape.lattice.site_count // 3
    reduced = width * d
    joined = cells * reduced**3
    flops = (order + 1) * joined * (5 * reduced + d**3) * shape.flops_per_product
    # The last sweep's stack and state, this layer's stack, and the gates of two steps.
    held = 3 * cells * (2 * width**3 + 3 * width * reduced) + 4 * cells * d**6
    # The joined tensor, its copies in `gram_factor`, and its first projection.
    working = (3 + shape.is_complex) * joined + joined // d + 16 * cells * reduced**2
    exponentials = 4 * cells * d**6 * HOST_ITEMSIZE
    peak = held * shape.itemsize + max(working * shape.itemsize, exponentials)
    return Cost(flops, peak + shape.object_bytes)


def _require_nearest_neighbours(model: Model) -> None:
    if 2 in model.pair_operators:
        raise ValueError(
            "the simple update of a PESS cannot apply second-neighbour terms (J2, or range = 2); "
            'use ansatz = "peps"'
        )
