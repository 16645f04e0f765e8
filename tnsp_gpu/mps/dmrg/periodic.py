"""The variational method for a periodic MPS (Verstraete, Porras and Cirac, PRL 93, 227205).

No gauge makes the rest of a ring orthonormal, so each tensor solves H_eff A = λ N_eff A. N_eff is
close to singular whenever the bonds are larger than the state needs. Directions in which it
vanishes do not change the state, and are left out. In the others it is scaled to the identity.
"""

from collections.abc import Sequence

from tnsp_gpu.mps import gauge
from tnsp_gpu.mps.dmrg.open_chain import SweepStatistics
from tnsp_gpu.mps.dmrg.tuning import TUNING
from tnsp_gpu.mps.environments import edge, extended
from tnsp_gpu.mps.mpo import COMPLETE, NOT_STARTED, MPOSite, entering
from tnsp_gpu.tensor import Tensor, contract, lanczos
from tnsp_gpu.tensor.linalg.decompositions import gram_modes
from tnsp_gpu.tensor.linalg.truncation import Truncation, truncate
from tnsp_gpu.tensor.normalising import normalise
from tnsp_gpu.tensor.resizing import resized

_KETS, _BRAS = ("left", "right"), ("left'", "right'")


class RingSweeper:
    """Holds tensors in double precision, which N_eff needs."""

    def __init__(self, mpo: Sequence[MPOSite], nodes: Sequence[Tensor], seed: int) -> None:
        self._operators, self._seed = [site.whole for site in mpo], seed
        self.nodes = list(nodes)
        self.environments: list[Tensor] = []
        """Number n is what lies beyond bond n − 1, seen from the centre."""

    def sweep(self, last: SweepStatistics, bond_dim: int) -> SweepStatistics:
        """There and back, with bonds of `bond_dim`."""
        self.nodes, count = list(self.nodes), len(self.nodes)
        if min(node.dim("right") for node in self.nodes) < bond_dim:
            noise = TUNING.ring_growth_noise
            self.nodes = gauge.padded(self.nodes, bond_dim, noise, self._seed, closed=True)
            self.environments.clear()
        if not self.environments:
            self.environments = [self._edge("left")] * count + [self._edge("right")]
            for n in range(count - 1, 0, -1):
                self._extend(n, "left")

        least, most = TUNING.ring_residuals
        tolerance = min(max(TUNING.ring_residual_share * last.change**0.5, least), most)
        for way, towards in ((range(count - 1), "right"), (range(count - 1, 0, -1), "left")):
            for n in way:
                self._solve(n, tolerance)
                onward = n + (1 if towards == "right" else -1)
                self.nodes[n], factor = gauge.isometry(self.nodes[n], towards)
                self.nodes[onward] = gauge.absorb(
                    self.nodes[onward], factor, gauge.OPPOSITE[towards]
                )
                self._extend(n, towards)
        energy = self._solve(0, tolerance)
        change = 1.0 if last.energy is None else abs(last.energy - energy) / count
        return SweepStatistics(energy, change)

    def _edge(self, side: str) -> Tensor:
        end = 0 if side == "left" else -1
        unit = edge(self.nodes[end], self.nodes[end], side)
        return entering(unit, self._operators[end], side)

    def _extend(self, n: int, towards: str) -> None:
        source, target = (n, n + 1) if towards == "right" else (n + 1, n)
        node, operator = self.nodes[n], self._operators[n]
        grown = extended(self.environments[source], node, towards, operator)
        self.environments[target], _ = normalise(grown)

    def _solve(self, n: int, tolerance: float) -> float:
        """Ren one tensor by the best, and give the energy."""
        left = self.environments[n].rename({"ket": "left", "bra": "left'"})
        right = self.environments[n + 1].rename({"ket": "right", "bra": "right'"})
        plain = left.select({"mpo": NOT_STARTED}), right.select({"mpo": COMPLETE})
        norm = contract(*plain, output=_BRAS + _KETS)
        values, modes = gram_modes(norm, _BRAS, bond="mode")
        roots = truncate(values.sqrt(), Truncation(cutoff=TUNING.null_norm**0.5)).values
        modes = resized(modes, {"mode": roots.size}).rename(dict(zip(_BRAS, _KETS, strict=True)))
        basis = modes / roots
        adjoint = basis.adjoint().rename(dict(zip(_KETS, _BRAS, strict=True)))
        operator = self._operators[n].rename({"left": "mpo", "right": "onward"})
        matrix = contract(contract(left, operator), right.rename({"mpo": "onward"}))
        matrix = matrix.permute(*_BRAS, "out", *_KETS, "phys").contiguous()

        def apply(vector: Tensor) -> Tensor:
            image = contract(matrix, contract(basis, vector))
            return contract(adjoint, image).rename({"out": "phys"})

        start = contract(modes.adjoint(), self.nodes[n]) * roots
        most = TUNING.ring_applications
        energy, vector = lanczos(
            apply, start, tolerance=tolerance, max_applications=most, warn=False
        )
        self.nodes[n], _ = normalise(contract(basis, vector))
        return float(energy)
