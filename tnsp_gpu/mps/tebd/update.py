"""A state as TEBD holds it, and the update of many bonds in one batch.

The tensors are right isometries, as far as truncation and imaginary time leave them so, and each
bond has its Schmidt values. No weight is ever inverted (Hastings, J. Math. Phys. 50, 095207).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend import get_backend
from tnsp_gpu.mps import gauge
from tnsp_gpu.mps.infinite import fixed_points, infinite_schmidt_form
from tnsp_gpu.mps.site_order import Line, equal_groups
from tnsp_gpu.mps.state import LineState
from tnsp_gpu.mps.tebd.singular import LARGEST_SVD, right_singular, warm_singular
from tnsp_gpu.tensor import Tensor, concatenate, contract, ones, stack
from tnsp_gpu.tensor.dtypes import real_dtype, underflow
from tnsp_gpu.tensor.linalg.truncation import Truncation, truncate
from tnsp_gpu.tensor.resizing import resized

_SMALLEST_BATCH = 8  # threads share a batch, one matrix each


@dataclass
class Chain:
    """Updates replace the entries of its lists, and never write to a tensor."""

    nodes: list[Tensor]
    weights: list[Tensor]
    """Those at the left of each tensor, on the leg "left"."""
    log_scale: float
    worst: float = 0.0
    """The largest share of the squared norm that one truncation dropped since `copy`."""
    discarded: float = 0.0
    """The sum of all such shares."""
    tries_warm: bool = True
    """False once a warm start has failed since `copy`: the next would most likely fail too."""

    @classmethod
    def of(cls, state: LineState, line: Line) -> Self:
        """On an open `line` a ring is unfolded, and its closing bond has size 1."""
        dtype, nodes = real_dtype(state.dtype), state._along_line()
        if state.lattice.is_infinite:
            nodes, weights, log_scale = infinite_schmidt_form(fixed_points(state._double_nodes()))
        elif line.closed:
            nodes, weights, log_scale = gauge.ring_form(nodes)
        else:
            form = gauge.schmidt_form(gauge.unfolded(nodes) if state._is_closed else nodes)
            nodes, weights, log_scale = form
            weights.append(ones(1, "weight", dtype=dtype, device=state.device))
        weights = [w.astype(dtype).rename({"weight": "left"}) for w in weights[-1:] + weights[:-1]]
        nodes = [node.astype(state.dtype).permute(_order(node)) for node in nodes]
        return cls(nodes, weights, state.log_scale + log_scale)

    def copy(self) -> "Chain":
        return Chain(list(self.nodes), list(self.weights), self.log_scale, 0.0, self.discarded)

    def state(self, like: LineState) -> LineState:
        weights = self.weights[1:] + self.weights[: like._is_closed]
        weights = [weight.rename({"left": "weight"}) for weight in weights]
        return like._on_line(like._line, self.nodes, weights, self.log_scale)

    def batches(self, bonds: Sequence[int]) -> Iterator[list[int]]:
        """Positions in `bonds`. Bonds between tensors of equal shapes go together."""
        nodes, count = self.nodes, len(self.nodes)
        for group in equal_groups((nodes[n].shape, nodes[(n + 1) % count].shape) for n in bonds):
            node = nodes[bonds[group[0]]]
            size = batch_size(node.size * node.dtype.itemsize * site_size(node), node.device)
            parts = -(-len(group) // size)
            for part in range(parts):
                yield group[part * len(group) // parts : (part + 1) * len(group) // parts]

    def update(self, bonds: Sequence[int], gates: Tensor | None, bond_dim: int) -> None:
        """Apply a gate across each of `bonds`, one batch. With no gates, exchange the two sites.

            ── λ ── B ──── B ──            ── λ ── θ v† ── v ──
                    └ gate ┘        ≈              │       │

        where v holds the leading right singular vectors of λ θ, and θ is B B with the gate.
        """
        pair = self.pairs(bonds, gates)
        weights = stack([self.weights[bond] for bond in bonds], "n")
        rows = [leg for leg in _order(self.nodes[0]) if leg != "right"]
        found = None
        if gates is not None and self._suits_warm_start(bonds[0], bond_dim):
            found = warm_singular(pair * weights, rows, self._seconds(bonds))
            self.tries_warm = found is not None
        values, basis, noise, unseen = found or right_singular(pair * weights, rows)
        del found
        kept = truncate(values, Truncation(bond_dim, noise, rounds_up=True))
        divisors = kept.values.norm("new")
        norms, lost = stack([divisors, kept.discarded], "part").numpy().astype(float)
        if not (norms > underflow(values.dtype)).all():
            raise ArithmeticError("the evolution lost the state's norm; use a smaller step")
        shares = (lost**2 + unseen) / (norms**2 + lost**2 + unseen)
        self.log_scale += float(np.log(norms).sum())
        self.worst = max(self.worst, float(shares.max()))
        self.discarded += float(shares.sum())

        basis, values = resized(basis, {"new": kept.size}), kept.values / divisors
        first = contract(pair, basis.adjoint(), output=("n", *rows, "new")) / divisors
        onward = {f"next.{leg}": leg for leg in rows[1:]}
        second = basis.rename(onward).permute("n", "new", *rows[1:], "right").copy()
        first = first.rename({"new": "right"})
        second, values = second.rename({"new": "left"}), values.rename({"new": "left"})
        for n, (bond, width) in enumerate(zip(bonds, kept.sizes, strict=True)):
            after = (bond + 1) % len(self.nodes)
            self.nodes[bond] = resized(first.select({"n": n}), {"right": width})
            self.nodes[after] = resized(second.select({"n": n}), {"left": width})
            self.weights[after] = resized(values.select({"n": n}), {"left": width})

    def _suits_warm_start(self, bond: int, bond_dim: int) -> bool:
        """A full bond between two others. Only a complex `eigh` is slow enough to avoid."""
        first, second = self.nodes[bond], self.nodes[(bond + 1) % len(self.nodes)]
        sizes = {first.dim("left"), first.dim("right"), second.dim("right")}
        is_full = sizes == {bond_dim} and bond_dim > LARGEST_SVD
        return self.tries_warm and is_full and first.dtype == np.complex128

    def _seconds(self, bonds: Sequence[int]) -> Tensor:
        """The tensors after `bonds`, with the legs that they have in θ, and "bond"."""
        second = stack([self.nodes[(bond + 1) % len(self.nodes)] for bond in bonds], "n")
        onward = {leg: f"next.{leg}" for leg in _order(self.nodes[0])[1:-1]}
        return second.rename({"left": "bond", **onward})

    def pairs(self, bonds: Sequence[int], gates: Tensor | None) -> Tensor:
        """θ for one batch. The legs of the second site are "next.phys" and "next.ancilla"."""
        first = stack([self.nodes[bond] for bond in bonds], "n")
        second = self._seconds(bonds)
        own = _order(self.nodes[0])[1:-1]
        onward = {leg: f"next.{leg}" for leg in own}
        legs = ("n", "left", *own, *onward.values(), "right")
        pair = contract(first.rename({"right": "bond"}), second, output=legs)
        del first, second
        if gates is None:
            pair = pair.rename(onward | {name: leg for leg, name in onward.items()})
        else:
            pair = contract(pair.rename({"phys": "in", "next.phys": "next.in"}), gates, output=legs)
        return pair.permute(legs).contiguous()

    def fingerprint(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The weights and each site's density matrix, neither of which depends on the gauge."""
        sizes = np.array([weight.size for weight in self.weights])
        weights = np.zeros((len(sizes), sizes.max()))
        weights[np.arange(sizes.max()) < sizes[:, None]] = concatenate(self.weights, 0).numpy()
        sites, matrices = [], []
        for group in equal_groups(node.shape for node in self.nodes):
            node = self.nodes[group[0]]
            size = batch_size(node.size * node.dtype.itemsize, node.device)
            for batch in (group[start : start + size] for start in range(0, len(group), size)):
                ket = stack([self.nodes[site] for site in batch], "n")
                ket = ket * stack([self.weights[site] for site in batch], "n")
                bra = ket.adjoint().rename({"phys": "bra"})
                matrices.append(contract(ket, bra, output=("n", "phys", "bra")))
                sites += batch
        return weights, concatenate(matrices, "n").numpy()[np.argsort(sites)]


def site_size(node: Tensor) -> int:
    return node.size // (node.dim("left") * node.dim("right"))


def batch_size(item_bytes: int, device: str) -> int:
    """Enough to keep the device busy. More would take memory, and leave the cache."""
    return max(get_backend(device).working_bytes // item_bytes, _SMALLEST_BATCH)


def _order(node: Tensor) -> tuple[str, ...]:
    return ("left", *["ancilla"] * ("ancilla" in node.names), "phys", "right")
