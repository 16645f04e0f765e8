"""DMRG's passes along an open-ended line (White, PRL 69, 2863 and PRB 72, 180403).

Passes over pairs of sites let the links grow and choose what they hold. Once those gain no more
than their own truncation costs, passes over single sites finish, which truncate nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

from tnsp_gpu.backend import DType
from tnsp_gpu.mps.blocks import Block, LocalHamiltonian, Side, SiteOperator, mirrored_array
from tnsp_gpu.mps.descent import Goal, descend
from tnsp_gpu.mps.gauge import with_norm_one
from tnsp_gpu.mps.mpo import HostArray, once_each
from tnsp_gpu.tensor import Tensor, contract, qr
from tnsp_gpu.tensor.decompositions import gram_modes
from tnsp_gpu.tensor.dtypes import epsilon

_ROWS = ("left", "phys")
_NODE = (*_ROWS, "right")
_MIRROR = {"left": "right", "right": "left"}
_FIRST_WIDTH = 8
_SPARE_VECTORS = 2  # kept beyond those with weight, so that a link can take up something new
REDUCTION = 0.1
POLISH = 30.0
NOISE = 0.1
FLOOR = 0.03


class Progress(NamedTuple):
    """All that one pass hands to the next, besides the tensors. Energies are in model units."""

    energy: float | None = None
    gain: float = 1.0
    """What the last pass took off the energy per site."""
    discarded: float = 0.0
    """The largest share of the squared norm that a link dropped when it was last truncated."""
    truncation: float = 0.0
    """The mean of those shares. The error of the energy per site is some ten times as large."""
    is_final: bool = False
    """Whether the links have found their size and content."""


class OpenSweeper:
    """Holds right isometries with the centre at the first place, and their blocks."""

    def __init__(self, arrays: Sequence[HostArray], nodes: Sequence[Tensor]) -> None:
        dtype: DType = nodes[0].dtype
        device = nodes[0].device
        self._forward = once_each(lambda a: SiteOperator.of(a, dtype, device), arrays)
        self._backward = once_each(
            lambda a: SiteOperator.of(mirrored_array(a), dtype, device), arrays
        )
        self._empty = Block.empty(dtype, device)
        self.nodes = list(nodes)
        self._ahead: list[Block] = []

    def release(self) -> None:
        """Free the blocks. The next sweep builds the same ones again."""
        self._ahead = []

    def sweep(self, progress: Progress, bond_dim: int, resolution: float) -> Progress:
        """There and back. A gain below `resolution` is as good as none."""
        if not self._ahead:
            self._ahead = [self._empty]
            for node, site in zip(_mirrored(self.nodes[1:]), self._backward[::-1], strict=False):
                self._ahead.append(Side.of(self._ahead[-1], site).grown(node))
        self.nodes = [node.permute(_NODE).contiguous() for node in self.nodes]
        for _ in range(2):
            progress = self._pass(progress, bond_dim, resolution)
            self.nodes = _mirrored(self.nodes)
            self._forward, self._backward = self._backward[::-1], self._forward[::-1]
        return progress

    def _pass(self, progress: Progress, bond_dim: int, resolution: float) -> Progress:
        nodes, count = self.nodes, len(self.nodes)
        floor = 30 * epsilon(nodes[0].dtype)
        goal = Goal(REDUCTION, max(FLOOR * min(progress.gain, 1e-4) ** 0.5 * 0.1, floor))
        before = _width(nodes)
        limit = min(bond_dim, max(2 * before, _FIRST_WIDTH))
        noise = NOISE * min(progress.gain, 1e-2)
        behind, shares = [self._empty], [0.0]
        for place in range(count - 1):
            near = Side.of(behind[-1], self._forward[place])
            if progress.is_final:
                centre = descend(self._around(near, place), nodes[place], goal)
                isometry, factor = qr(centre.rename({"right": "old"}), _ROWS, bond="right")
                onward = _absorbed(factor, nodes[place + 1])
            else:
                self._ahead.pop()
                far = Side.of(self._ahead[-1], self._backward[place + 1])
                pair = _joined(nodes[place], nodes[place + 1])
                pair = descend(LocalHamiltonian.of_two_sites(near, far), pair, goal)
                del far
                is_local = near.site.is_local and self._forward[place + 1].is_local
                isometry, onward, share = _split(pair, near, limit, 0.0 if is_local else noise)
                shares.append(share)
            nodes[place] = isometry.permute(_NODE).contiguous()
            nodes[place + 1] = onward.permute(_NODE).contiguous()
            behind.append(near.grown(nodes[place]))

        last = self._around(Side.of(behind[-1], self._forward[-1]), count - 1)
        nodes[-1] = descend(last, nodes[-1], Goal(0.0, floor))
        energy = float(contract(nodes[-1].conj(), last(nodes[-1])).real) + float(behind[-1].offset)
        self._ahead = behind

        gain = 1.0 if progress.energy is None else abs(progress.energy - energy) / count
        if progress.is_final:
            return progress._replace(energy=energy, gain=gain)
        truncation = sum(shares) / count
        has_room = before < _width(nodes) or _width(nodes) == limit < bond_dim
        is_final = gain < max(resolution, 0.0 if has_room else POLISH * truncation)
        return Progress(energy, gain, max(shares), truncation, is_final)

    def _around(self, near: Side, place: int) -> LocalHamiltonian:
        far = Side.of(self._ahead.pop(), self._backward[place], with_own_term=False)
        return LocalHamiltonian.of_one_site(near, far)


def _width(nodes: Sequence[Tensor]) -> int:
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
    basis, rows, reduced = None, list(_ROWS), pair
    if not noise and 4 * pair.size <= 3 * height**2:
        basis, reduced = qr(pair, _ROWS, bond="row")
        rows = ["row"]
    density = _gram(reduced, rows)
    if noise:
        reached = near.awaiting(pair).rename({"bra": "left", "out": "phys"})
        density = density + _gram(reached, rows) * (noise / reached.dim("onward"))
        del reached
    squares, vectors = gram_modes(density, rows, bond="new")
    weights = squares.numpy()
    count = int((weights > epsilon(pair.dtype) * weights[0]).sum()) + _SPARE_VECTORS
    isometry = vectors.select({"new": slice(min(count, limit))})
    if basis is not None:
        isometry = contract(basis, isometry)
    onward = contract(isometry.conj(), pair)
    lost = float(weights[isometry.dim("new") :].sum())
    if noise:
        lost = (pair - contract(isometry, onward)).norm() ** 2
    onward = with_norm_one(onward)[0].rename({"new": "left", "next": "phys"})
    return isometry.rename({"new": "right"}), onward, lost


def _gram(tensor: Tensor, rows: Sequence[str]) -> Tensor:
    primed = {leg: f"{leg}'" for leg in rows}
    return contract(tensor, tensor.conj().rename(primed), output=(*rows, *primed.values()))
