"""DMRG's passes along an open-ended line (White, PRL 69, 2863 and PRB 72, 180403).

A sweep goes there over pairs of sites, which lets the links grow and choose what they hold. It
comes back over single sites, which is cheaper, and makes up for what the truncation cost.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnsp_gpu.backend import DType
from tnsp_gpu.mps.dmrg.effective_hamiltonian import (
    Block,
    LocalHamiltonian,
    Side,
    SiteOperator,
    mirrored_array,
)
from tnsp_gpu.mps.dmrg.eigensolver import Goal, descend
from tnsp_gpu.mps.gauge import with_norm_one
from tnsp_gpu.mps.mpo import HostArray, once_each
from tnsp_gpu.tensor import Tensor, contract, qr
from tnsp_gpu.tensor.dtypes import epsilon
from tnsp_gpu.tensor.linalg.decompositions import gram_modes
from tnsp_gpu.tensor.linalg.truncation import Truncation, truncate
from tnsp_gpu.tensor.resizing import resized

_ROWS = ("left", "phys")
_NODE = (*_ROWS, "right")
_MIRROR = {"left": "right", "right": "left"}
_SPARE_VECTORS = 2  # kept beyond those with weight, so that a link can take up something new
_REDUCTION = 0.25  # of a local residual. The neighbours change too, so more would be wasted.
_FULL_REDUCTION = 1e-6  # as far as steps in single precision go
# The residual that is good enough, and the noise, follow the last sweep's change.
_RESIDUAL_SHARE, _NOISE_SHARE = 0.003, 0.1


class SweepStatistics(NamedTuple):
    """All that one sweep hands to the next, besides the tensors. Energies are in model units."""

    energy: float | None = None
    change: float = 1.0
    """Of the energy per site. The first sweep has only its way back to go by."""
    discarded: float = 0.0
    """The largest share of the squared norm that a link dropped."""
    truncation: float = 0.0
    """The mean of those shares. The error of the energy per site is a few times as large."""
    unresolved: float = 0.0
    """A change this small may only mean that the local solvers were told to stop there."""


class OpenSweeper:
    """Holds right isometries with the centre at the first place, and their blocks."""

    def __init__(
        self, arrays: Sequence[HostArray], nodes: Sequence[Tensor], resolution: float
    ) -> None:
        """A change of the energy per site below `resolution` is of no interest."""
        dtype: DType = nodes[0].dtype
        device = nodes[0].device
        self._forward = once_each(lambda a: SiteOperator.of(a, dtype, device), arrays)
        self._backward = once_each(
            lambda a: SiteOperator.of(mirrored_array(a), dtype, device), arrays
        )
        self._empty = Block.empty(dtype, device)
        self._floor = max(min(0.1 * resolution**0.5, 1e-5), 30 * epsilon(dtype))
        self.nodes = list(nodes)
        self._ahead: list[Block] = []

    def release(self) -> None:
        """Free the blocks. The next sweep builds the same ones again."""
        self._ahead = []

    def sweep(self, progress: SweepStatistics, bond_dim: int) -> SweepStatistics:
        """There and back, with links of up to `bond_dim`."""
        if not self._ahead:
            self._ahead = [self._empty]
            for node, site in zip(_mirrored(self.nodes[1:]), self._backward[::-1], strict=False):
                self._ahead.append(Side.of(self._ahead[-1], site).grown(node))
        self.nodes = [node.permute(_NODE).contiguous() for node in self.nodes]
        goal = Goal(
            _REDUCTION, max(_RESIDUAL_SHARE * min(progress.change, 1e-4) ** 0.5, self._floor)
        )
        noise = _NOISE_SHARE * min(progress.change, 1e-2)
        # A pass can enlarge a link by the size of a site at most.
        needs_both = bond_dim > self.nodes[0].dim("phys") * width(self.nodes)
        halfway, shares = self._pass(goal, bond_dim, noise)
        if needs_both:
            energy, shares = self._pass(goal, bond_dim, noise)
        else:
            energy, _ = self._pass(goal, None, 0.0)
        before = halfway if progress.energy is None else progress.energy
        count = len(self.nodes)
        change, unresolved = abs(before - energy) / count, 50 * (goal.residual**2 - self._floor**2)
        return SweepStatistics(energy, change, max(shares), sum(shares) / count, unresolved)

    def _pass(self, goal: Goal, bond_dim: int | None, noise: float) -> tuple[float, list[float]]:
        """Over pairs, or without `bond_dim` over single sites. It leaves everything mirrored.

        The results are the energy, and the share of the squared norm that each link dropped.
        """
        nodes, count = self.nodes, len(self.nodes)
        behind, shares = [self._empty], [0.0]
        for place in range(count - 1):
            near = Side.of(behind[-1], self._forward[place])
            if bond_dim is None:
                centre = self._solved(self._around(near, place), nodes[place], goal)
                isometry, factor = qr(centre.rename({"right": "old"}), _ROWS, bond="right")
                onward = _absorbed(factor, nodes[place + 1])
            else:
                self._ahead.pop()
                far = Side.of(self._ahead[-1], self._backward[place + 1])
                pair = _joined(nodes[place], nodes[place + 1])
                pair = self._solved(LocalHamiltonian.of_two_sites(near, far), pair, goal)
                is_local = near.site.is_local and far.site.is_local
                del far
                isometry, onward, share = _split(pair, near, bond_dim, 0.0 if is_local else noise)
                shares.append(share)
            nodes[place] = isometry.permute(_NODE).contiguous()
            nodes[place + 1] = onward.permute(_NODE).contiguous()
            behind.append(near.grown(nodes[place]))

        last = self._around(Side.of(behind[-1], self._forward[-1]), count - 1)
        nodes[-1] = self._solved(last, nodes[-1], goal)
        energy = float(contract(nodes[-1].conj(), last(nodes[-1])).real) + float(behind[-1].offset)
        self.nodes, self._ahead = _mirrored(nodes), behind
        self._forward, self._backward = self._backward[::-1], self._forward[::-1]
        return energy, shares

    def _solved(self, hamiltonian: LocalHamiltonian, start: Tensor, goal: Goal) -> Tensor:
        count = len(self.nodes)
        if count < start.size.bit_length() and start.size == start.dim("phys") ** count:
            goal = Goal(_FULL_REDUCTION, 30 * epsilon(start.dtype))  # this is the whole problem
        return descend(hamiltonian, start, goal)

    def _around(self, near: Side, place: int) -> LocalHamiltonian:
        far = Side.of(self._ahead.pop(), self._backward[place], with_own_term=False)
        return LocalHamiltonian.of_one_site(near, far)


def width(nodes: Sequence[Tensor]) -> int:
    return max(node.dim("right") for node in nodes)


def _mirrored(nodes: Sequence[Tensor]) -> list[Tensor]:
    return [node.rename(_MIRROR).permute(_NODE).contiguous() for node in reversed(nodes)]


def _absorbed(factor: Tensor, node: Tensor) -> Tensor:
    return contract(factor.rename({"right": "left"}), node.rename({"left": "old"}))


def _joined(first: Tensor, second: Tensor) -> Tensor:
    pair = contract(
        first.rename({"right": "link"}), second.rename({"left": "link", "phys": "next"})
    )
    return pair.contiguous()


def _split(pair: Tensor, near: Side, limit: int, noise: float) -> tuple[Tensor, Tensor, float]:
    """An isometry, the next centre, and the share of the squared norm that is lost.

    With `noise`, the isometry also makes room for what terms that reach beyond the pair would do
    to it. Two neighbours on the line could never find that by themselves.
    """
    height = pair.dim("left") * pair.dim("phys")
    rounding = max(epsilon(np.dtype(float)), (30 * epsilon(pair.dtype)) ** 2)
    rule = Truncation(limit, rounding**0.5, spare=_SPARE_VECTORS, rounds_up=True)
    basis, rows, reduced = None, list(_ROWS), pair
    if not noise and 4 * pair.size <= 3 * height**2:
        basis, reduced = qr(pair, _ROWS, bond="row")
        rows, norms = ["row"], reduced.norm(("next", "right")).numpy()
        if len(norms) <= min(limit, *rule.wanted(norms[None])):  # the link is growing
            onward = reduced.rename({"row": "left", "next": "phys"})
            return basis.rename({"row": "right"}), onward, 0.0
    density = _gram(reduced.astype(np.result_type(pair.dtype, np.float64)), rows)
    if noise:
        reached = near.awaiting(pair).rename({"bra": "left", "out": "phys"}).astype(density.dtype)
        density = density + _gram(reached, rows) * (noise / reached.dim("onward"))
        del reached
    squares, vectors = gram_modes(density, rows, bond="new")
    kept = truncate(squares.sqrt(), rule)
    isometry = resized(vectors, {"new": kept.size}).astype(pair.dtype)
    if basis is not None:
        isometry = contract(basis, isometry)
    onward = contract(isometry.conj(), pair)
    lost = ((pair - contract(isometry, onward)).norm() if noise else float(kept.discarded)) ** 2
    onward = with_norm_one(onward)[0].rename({"new": "left", "next": "phys"})
    return isometry.rename({"new": "right"}), onward, lost


def _gram(tensor: Tensor, rows: Sequence[str]) -> Tensor:
    primed = {leg: f"{leg}'" for leg in rows}
    return contract(tensor, tensor.conj().rename(primed), output=(*rows, *primed.values()))
