"""The variational method for a periodic MPS (Verstraete, Porras and Cirac, PRL 93, 227205).

No gauge makes the rest of a ring orthonormal, so each tensor solves H_eff A = λ N_eff A. N_eff is
close to singular whenever the links are larger than the state needs. Directions in which it
vanishes do not change the state, and are left out. In the others it is scaled to the identity.
"""

from collections.abc import Sequence

from tnsp_gpu.mps import environments, gauge
from tnsp_gpu.mps.dmrg.open_chain import SweepStatistics
from tnsp_gpu.mps.mpo import LEGS, HostArray, entering, once_each
from tnsp_gpu.tensor import Tensor, contract, lanczos
from tnsp_gpu.tensor.linalg.decompositions import gram_modes
from tnsp_gpu.tensor.linalg.truncation import Truncation, truncate
from tnsp_gpu.tensor.resizing import resized

_NULL = 1e-11  # of the largest eigenvalue of N_eff; H_eff keeps five digits there
_KETS, _BRAS = ("left", "right"), ("left'", "right'")
_GROWTH_NOISE = 0.01


class RingSweeper:
    """Holds tensors in double precision, which N_eff needs."""

    def __init__(self, arrays: Sequence[HostArray], nodes: Sequence[Tensor], seed: int) -> None:
        dtype, device = nodes[0].dtype, nodes[0].device
        self._operators = once_each(lambda a: Tensor(a, LEGS, dtype=dtype, device=device), arrays)
        self._seed = seed
        self.nodes = list(nodes)
        self._sides: list[Tensor] = []

    def release(self) -> None:
        """Free the environments. The next sweep builds the same ones again."""
        self._sides = []

    def sweep(self, progress: SweepStatistics, bond_dim: int) -> SweepStatistics:
        """There and back, with links of `bond_dim`."""
        self.nodes, count = list(self.nodes), len(self.nodes)
        if min(node.dim("right") for node in self.nodes) < bond_dim:
            self.nodes = gauge.padded(self.nodes, bond_dim, _GROWTH_NOISE, self._seed, closed=True)
            self.release()
        if not self._sides:
            self._sides = [self._edge("left")] * count + [self._edge("right")]
            for place in range(count - 1, 0, -1):
                self._extend(place, "left")

        tolerance = max(1e-3 * min(progress.change, 1e-2) ** 0.5, 1e-10)
        for places, towards in ((range(count - 1), "right"), (range(count - 1, 0, -1), "left")):
            for place in places:
                self._solve(place, tolerance)
                onward = place + (1 if towards == "right" else -1)
                self.nodes[place], factor = gauge.isometry(self.nodes[place], towards)
                self.nodes[onward] = gauge.absorb(
                    self.nodes[onward], factor, gauge.OPPOSITE[towards]
                )
                self._extend(place, towards)
        energy = self._solve(0, tolerance)
        change = 1.0 if progress.energy is None else abs(progress.energy - energy) / count
        return SweepStatistics(energy, change)

    def _edge(self, side: str) -> Tensor:
        end = 0 if side == "left" else -1
        unit = environments.edge(self.nodes[end], self.nodes[end], side)
        return entering(unit, self._operators[end], side)

    def _extend(self, place: int, towards: str) -> None:
        """`_sides[n]` is what lies beyond link n − 1, seen from the centre."""
        source, target = (place, place + 1) if towards == "right" else (place + 1, place)
        node, operator = self.nodes[place], self._operators[place]
        grown = environments.extended(self._sides[source], node, towards, operator)
        self._sides[target], _ = gauge.with_norm_one(grown)

    def _solve(self, place: int, tolerance: float) -> float:
        """Replace one tensor by the best, and give the energy."""
        left = self._sides[place].rename({"ket": "left", "bra": "left'"})
        right = self._sides[place + 1].rename({"ket": "right", "bra": "right'"})
        norm = contract(left.select({"mpo": 0}), right.select({"mpo": -1}), output=_BRAS + _KETS)
        values, modes = gram_modes(norm, _BRAS, bond="mode")
        roots = truncate(values.sqrt(), Truncation(cutoff=_NULL**0.5)).values
        modes = resized(modes, {"mode": roots.size}).rename(dict(zip(_BRAS, _KETS, strict=True)))
        basis = modes / roots
        adjoint = basis.conj().rename(dict(zip(_KETS, _BRAS, strict=True)))
        operator = self._operators[place].rename({"left": "mpo", "right": "onward"})
        matrix = contract(contract(left, operator), right.rename({"mpo": "onward"}))
        matrix = matrix.permute(*_BRAS, "out", *_KETS, "phys").contiguous()

        def apply(vector: Tensor) -> Tensor:
            image = contract(matrix, contract(basis, vector))
            return contract(adjoint, image).rename({"out": "phys"})

        start = contract(modes.conj(), self.nodes[place]) * roots
        energy, vector = lanczos(apply, start, tolerance=tolerance, max_applications=60, warn=False)
        self.nodes[place], _ = gauge.with_norm_one(contract(basis, vector))
        return float(energy)
