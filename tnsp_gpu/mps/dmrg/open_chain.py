"""DMRG's passes along an open-ended line (White, PRL 69, 2863 and PRB 72, 180403).

A sweep goes there over pairs of sites, which lets the bonds grow and choose what they hold. It
comes back over single sites, which is cheaper, and makes up for what the truncation cost.
"""

from collections.abc import Sequence
from typing import NamedTuple

from tnsp_gpu.mps.dmrg.effective_hamiltonian import Environment, LocalHamiltonian, Side
from tnsp_gpu.mps.dmrg.truncation import split
from tnsp_gpu.mps.dmrg.tuning import TUNING
from tnsp_gpu.mps.gauge import OPPOSITE
from tnsp_gpu.mps.mpo import MPOSite
from tnsp_gpu.tensor import Tensor, contract, qr, stack
from tnsp_gpu.tensor.dtypes import epsilon
from tnsp_gpu.tensor.linalg.krylov import improve_lowest


class SweepStatistics(NamedTuple):
    """All that one sweep hands to the next, besides the tensors. Energies are in model units."""

    energy: float | None = None
    change: float = 1.0
    """Of the energy per site. The first sweep has only its way back to go by."""
    discarded: float = 0.0
    """The largest share of the squared norm that a bond dropped."""
    truncation: float = 0.0
    """The mean of those shares. The error of the energy per site is a few times as large."""
    unresolved: float = 0.0
    """A change this small may only mean that the local solvers were told to stop there."""


class OpenSweeper:
    """Holds right isometries with the centre at the first site, and their environments."""

    def __init__(self, mpo: Sequence[MPOSite], nodes: Sequence[Tensor], resolution: float) -> None:
        """A change of the energy per site below `resolution` is of no interest."""
        self._forward, self._backward = list(mpo), [site.mirrored for site in mpo]
        self._rounding = TUNING.rounding * epsilon(nodes[0].dtype)
        floor = min(TUNING.floor_share * resolution**0.5, TUNING.largest_floor)
        self._floor = max(floor, self._rounding)
        self.nodes = list(nodes)
        self.environments: list[Environment] = []
        """Of the sites ahead of the centre. The nearest comes last."""

    def sweep(self, last: SweepStatistics, bond_dim: int) -> SweepStatistics:
        """There and back, with bonds of up to `bond_dim`."""
        if not self.environments:
            ahead = [Environment.before(_mirrored(self.nodes[-1]), self._backward[-1])]
            for node, site in zip(self.nodes[:0:-1], self._backward[::-1], strict=False):
                ahead.append(Side.of(ahead[-1], site).grown(_mirrored(node)))
            self.environments = ahead
        self.nodes = [_in_order(node) for node in self.nodes]
        residual = min(TUNING.residual_share * last.change**0.5, TUNING.largest_residual)
        residual = max(residual, self._floor)
        noise = min(TUNING.noise_share * last.change, TUNING.largest_noise)
        # A pass can enlarge a bond by the size of a site at most.
        needs_both = bond_dim > self.nodes[0].dim("phys") * width(self.nodes)
        halfway, shares = self._pass(residual, bond_dim, noise)
        if needs_both:
            energy, shares = self._pass(residual, bond_dim, noise)
        else:
            energy, _ = self._pass(residual, None, 0.0)
        count = len(self.nodes)
        change = abs((halfway if last.energy is None else last.energy) - energy) / count
        unresolved = TUNING.unresolved * (residual**2 - self._floor**2)
        return SweepStatistics(
            energy, change, max(shares, default=0.0), sum(shares) / count, unresolved
        )

    def _pass(
        self, residual: float, bond_dim: int | None, noise: float
    ) -> tuple[float, list[float]]:
        """Over pairs, or without `bond_dim` over single sites. It leaves everything mirrored.

        The results are the energy, and the share of the squared norm that each bond dropped.
        """
        nodes, count, ahead = self.nodes, len(self.nodes), self.environments
        behind, lost = [Environment.before(nodes[0], self._forward[0])], []
        for n in range(count - 1):
            near = Side.of(behind[-1], self._forward[n])
            if bond_dim is None:
                centre = self._solved(self._around(near, n), nodes[n], residual)
                passed, factor = qr(centre.rename({"right": "old"}), ("left", "phys"), bond="right")
                factor = factor.rename({"right": "left"})
                centre = contract(factor, nodes[n + 1].rename({"left": "old"}))
            else:
                ahead.pop()
                far = Side.of(ahead[-1], self._backward[n + 1])
                pair = _joined(nodes[n], nodes[n + 1])
                pair = self._solved(LocalHamiltonian.of_two_sites(near, far), pair, residual)
                is_local = near.site.is_local and far.site.is_local
                del far
                passed, centre, norm = split(pair, near, bond_dim, 0.0 if is_local else noise)
                lost.append(norm)
            passed = _in_order(passed)
            behind.append(near.grown(passed))
            nodes[n], nodes[n + 1] = _mirrored(passed), _in_order(centre)

        hamiltonian = self._around(Side.of(behind[-1], self._forward[-1]), count - 1)
        centre = self._solved(hamiltonian, nodes[-1], residual)
        energy = float(contract(centre.adjoint(), hamiltonian(centre)).real)
        self.nodes, self.environments = [_mirrored(centre), *reversed(nodes[:-1])], behind
        self._forward, self._backward = self._backward[::-1], self._forward[::-1]
        shares = (stack(lost, "bond").numpy().astype(float) ** 2).tolist() if lost else []
        return energy + float(behind[-1].offset), shares

    def _solved(self, hamiltonian: LocalHamiltonian, start: Tensor, residual: float) -> Tensor:
        count, reduction, steps = len(self.nodes), TUNING.reduction, TUNING.lanczos_steps
        if count < start.size.bit_length() and start.size == start.dim("phys") ** count:
            reduction, residual = TUNING.full_reduction, self._rounding  # it is the whole problem
        return improve_lowest(
            hamiltonian.astype, start, reduction=reduction, residual=residual, steps=steps
        )

    def _around(self, near: Side, n: int) -> LocalHamiltonian:
        far = Side.of(self.environments.pop(), self._backward[n], with_own_term=False)
        return LocalHamiltonian.of_one_site(near, far)


def width(nodes: Sequence[Tensor]) -> int:
    return max(node.dim("right") for node in nodes)


def _in_order(node: Tensor) -> Tensor:
    return node.permute("left", "phys", "right").contiguous()


def _mirrored(node: Tensor) -> Tensor:
    return _in_order(node.rename(OPPOSITE))


def _joined(first: Tensor, second: Tensor) -> Tensor:
    second = second.rename({"left": "bond", "phys": "next"})
    return contract(first.rename({"right": "bond"}), second).contiguous()
