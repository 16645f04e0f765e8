"""The simple update of a PESS: three-site gates on all up, or all down, triangles at once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from tnsp_gpu.peps.pess import CORNERS, spokes, triangles
from tnsp_gpu.peps.update.layer import Hamiltonian, Update
from tnsp_gpu.peps.update.stack import positions
from tnsp_gpu.peps.update.triangle_stack import TriangleStack
from tnsp_gpu.peps.update.truncation import split
from tnsp_gpu.physics import Model, trotter
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.tensor import Tensor, concatenate, contract, gram_factor, resized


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

    def __init__(self, packed: TriangleStack, leg: str) -> None:
        lattice, self._device = packed.lattice, packed.sites.device
        self._dtype, d = packed.sites.dtype, packed.sites.dim("phys")
        self.leg, self._outer = leg, "down" if leg == "up" else "up"
        self.triangles = [triangle for triangle in triangles(lattice) if triangle.leg == leg]
        legs = (f"{side}.{corner}" for side in "Pp" for corner in CORNERS)
        self.gate_shape = {"bond": len(self.triangles), **dict.fromkeys(legs, d)}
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

    def gates(self, hamiltonian: Hamiltonian, z: complex) -> tuple[Tensor, float]:
        matrices, log_scale = trotter.gates(self._hamiltonians(hamiltonian.model), z)
        array, legs = matrices.reshape(*self.gate_shape.values()), tuple(self.gate_shape)
        return Tensor(array, legs, dtype=self._dtype, device=self._device), log_scale

    def _hamiltonians(self, model: Model) -> Matrix:
        d = model.dimension

        def embedded(operator: Matrix, corners: tuple[int, ...]) -> Matrix:
            order = np.argsort([*corners, *(c for c in range(3) if c not in corners)])
            whole = np.kron(operator, np.eye(d ** (3 - len(corners)))).reshape((d,) * 6)
            return whole.transpose(*order, *order + 3).reshape(d**3, d**3).astype(np.complex128)

        terms: dict[tuple[int, ...], Matrix] = {(c,): model.site_operator for c in range(3)}
        if 1 in model.pair_operators:
            terms |= dict.fromkeys(combinations(range(3), 2), model.pair_operators[1])
        hamiltonians = np.zeros((len(self.triangles), d**3, d**3), np.complex128)
        for at, operator in terms.items():
            shares = self._shares[:, at[0]] if len(at) == 1 else self._shares[:, at].all(axis=1)
            hamiltonians += np.multiply.outer(shares, embedded(operator, at))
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
        width = packed.width
        simplex, sites, weights, dropped = theta, [], [], []
        for corner, (outer, phys) in zip(CORNERS, own_legs, strict=True):
            others = [leg for leg in every if leg not in (outer, phys)]
            factor = gram_factor(theta, others, bond="rest", batch="bond")
            cut = split(factor, (outer, phys), bond_dim)
            kept = [name for name in simplex.names if name not in (outer, phys)]
            simplex = contract(simplex, cut.u.adjoint() * cut.live, output=(*kept, "new"))
            simplex = simplex.rename({"new": corner})
            names = {outer: self._outer, phys: "phys", "new": self.leg}
            sites.append(resized(cut.u * cut.weights, {"new": width}).rename(names))
            weights.append(resized(cut.weights, {"new": width}).rename({"new": "k"}))
            dropped.append(cut.dropped)

        for absent, site in zip(self._absent, sites, strict=True):
            if absent is not None:
                # The stand-in for a site beyond the edge is not updated, so its phase stays here.
                phase = resized(site, {"up": 1, "down": 1}).select({"phys": 0})
                simplex = simplex * phase.squeeze(("up", "down")).where(absent, 1)
        norms = simplex.norm(CORNERS)
        simplex = resized(simplex / norms, dict.fromkeys(CORNERS, width))
        new_sites, new_weights = (
            concatenate(ts, "bond").take("bond", self._present) for ts in (sites, weights)
        )
        packed = replace(
            packed,
            sites=packed.sites.put("site", self._present_sites, new_sites),
            simplices=packed.simplices | {self.leg: simplex},
            weights=packed.weights.put("bond", self._present_bonds, new_weights),
        )
        return Update(packed, norms, concatenate(dropped, "bond"))


def triangle_layers(packed: TriangleStack) -> list[TriangleLayer]:
    return [TriangleLayer(packed, leg) for leg in ("up", "down")]
