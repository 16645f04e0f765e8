"""A state as TEBD holds it, and the update of many links in one batch.

The tensors are right isometries, as far as truncation and imaginary time leave them so, and each
link has its Schmidt values. No weight is ever inverted (Hastings, J. Math. Phys. 50, 095207).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend import get_backend
from tnsp_gpu.mps import gauge
from tnsp_gpu.mps.infinite import fixed_points, infinite_schmidt_form
from tnsp_gpu.mps.site_order import Line, equal_groups
from tnsp_gpu.mps.state import LineState
from tnsp_gpu.tensor import Tensor, concatenate, contract, ones, stack, svd
from tnsp_gpu.tensor.dtypes import epsilon, real_dtype, underflow
from tnsp_gpu.tensor.linalg.basis import column_basis
from tnsp_gpu.tensor.linalg.decompositions import gram_modes
from tnsp_gpu.tensor.linalg.truncation import Truncation, truncate
from tnsp_gpu.tensor.resizing import resized

LARGEST_SVD = 32  # a GPU decomposes larger matrices one by one, unless they are Hermitian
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
        """On an open `line` a ring is unfolded, and its closing link has size 1."""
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

    def batches(self, links: Sequence[int]) -> Iterator[list[int]]:
        """Positions in `links`. Links between tensors of equal shapes go together."""
        nodes, count = self.nodes, len(self.nodes)
        for group in equal_groups((nodes[n].shape, nodes[(n + 1) % count].shape) for n in links):
            node = nodes[links[group[0]]]
            size = batch_size(node.size * node.dtype.itemsize * site_size(node), node.device)
            parts = -(-len(group) // size)
            yield from (group[part::parts] for part in range(parts))

    def update(self, links: Sequence[int], gates: Tensor | None, bond_dim: int) -> None:
        """Apply a gate across each of `links`, one batch. With no gates, exchange the two sites.

            ── λ ── B ──── B ──            ── λ ── θ v† ── v ──
                    └ gate ┘        ≈              │       │

        where v holds the leading right singular vectors of λ θ, and θ is B B with the gate.
        """
        pair = self.pairs(links, gates)
        weights = stack([self.weights[link] for link in links], "n")
        rows = [leg for leg in _order(self.nodes[0]) if leg != "right"]
        found = None
        if gates is not None and self._suits_warm_start(links[0], bond_dim):
            found = _warm_singular(pair * weights, rows, self._seconds(links))
            self.tries_warm = found is not None
        values, basis, noise, unseen = found or _right_singular(pair * weights, rows)
        del found
        # The sizes are needed on the host, so the spectra go there, once.
        spectra = values.to("cpu").astype(np.float64)
        kept = truncate(spectra, Truncation(bond_dim, noise, rounds_up=True))
        norms, lost = kept.values.norm("new").numpy(), kept.discarded.numpy() ** 2 + unseen
        if not (norms > underflow(values.dtype)).all():
            raise ArithmeticError("the evolution lost the state's norm; use a smaller step")
        shares = lost / (norms**2 + lost)
        self.log_scale += float(np.log(norms).sum())
        self.worst = max(self.worst, float(shares.max()))
        self.discarded += float(shares.sum())

        widest = {"new": kept.size}
        inverse = Tensor(1 / norms, "n", dtype=values.dtype, device=values.device)
        basis, values = resized(basis, widest), resized(values, widest) * inverse
        first = contract(pair, basis.conj(), output=("n", *rows, "new")) * inverse
        onward = {f"next.{leg}": leg for leg in rows[1:]}
        second = basis.rename(onward).permute("n", "new", *rows[1:], "right").copy()
        first = first.rename({"new": "right"})
        second, values = second.rename({"new": "left"}), values.rename({"new": "left"})
        for n, (link, width) in enumerate(zip(links, kept.sizes, strict=True)):
            after = (link + 1) % len(self.nodes)
            self.nodes[link] = resized(first.select({"n": n}), {"right": width})
            self.nodes[after] = resized(second.select({"n": n}), {"left": width})
            self.weights[after] = resized(values.select({"n": n}), {"left": width})

    def _suits_warm_start(self, link: int, bond_dim: int) -> bool:
        """A full link between two others. Only a complex `eigh` is slow enough to avoid."""
        first, second = self.nodes[link], self.nodes[(link + 1) % len(self.nodes)]
        sizes = {first.dim("left"), first.dim("right"), second.dim("right")}
        is_full = sizes == {bond_dim} and bond_dim > LARGEST_SVD
        return self.tries_warm and is_full and first.dtype == np.complex128

    def _seconds(self, links: Sequence[int]) -> Tensor:
        """The tensors after `links`, with the legs that they have in θ, and "link"."""
        second = stack([self.nodes[(link + 1) % len(self.nodes)] for link in links], "n")
        onward = {leg: f"next.{leg}" for leg in _order(self.nodes[0])[1:-1]}
        return second.rename({"left": "link", **onward})

    def pairs(self, links: Sequence[int], gates: Tensor | None) -> Tensor:
        """θ for one batch. The legs of the second site are "next.phys" and "next.ancilla"."""
        first = stack([self.nodes[link] for link in links], "n")
        second = self._seconds(links)
        own = _order(self.nodes[0])[1:-1]
        onward = {leg: f"next.{leg}" for leg in own}
        legs = ("n", "left", *own, *onward.values(), "right")
        pair = contract(first.rename({"right": "link"}), second, output=legs)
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
                bra = ket.conj().rename({"phys": "bra"})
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


class _Singular(NamedTuple):
    """s and v of an SVD."""

    values: Tensor
    basis: Tensor
    noise: float
    """The relative size below which a value is rounding noise."""
    unseen: NDArray[np.float64] | float = 0.0
    """The squared norm that lies outside the basis."""


def _warm_singular(weighted: Tensor, rows: Sequence[str], old: Tensor) -> _Singular | None:
    """By one step of subspace iteration from the basis before the gate.

    None if all that it drops outweighs twice the least value kept, since a better basis may exist.
    """
    columns = [leg for leg in weighted.names[1:] if leg and leg not in rows]
    image = contract(weighted, old.conj(), output=("n", *rows, "link"))
    image = contract(image.conj(), weighted, output=("n", *columns, "link"))
    span = column_basis(image, columns, bond="span", batch="n")
    image = contract(weighted, span.conj(), output=("n", *rows, "span"))
    gram = contract(image, image.conj().rename({"span": "span'"}), output=("n", "span", "span'"))
    squares, modes = gram_modes(gram, ["span"], bond="new", batch="n")
    kept, whole = squares.numpy(), weighted.norm([*rows, *columns]).numpy() ** 2
    unseen, rounding = whole - kept.sum(1), epsilon(weighted.dtype)
    slack = kept.shape[1] * rounding * whole
    if not ((-slack <= unseen) & (unseen <= 2 * kept[:, -1] + slack)).all():
        return None
    basis = contract(span, modes, output=("n", *columns, "new"))
    return _Singular(squares.sqrt(), basis, rounding**0.5, np.maximum(unseen, 0))


def _right_singular(weighted: Tensor, rows: Sequence[str]) -> _Singular:
    columns = [leg for leg in weighted.names[1:] if leg and leg not in rows]
    height, width = (np.prod([weighted.dim(leg) for leg in legs]) for legs in (rows, columns))
    if min(height, width) <= LARGEST_SVD or 2 * height <= width:
        _, values, basis = svd(weighted, rows, bond="new", batch="n")
        return _Singular(values, basis, 8 * epsilon(weighted.dtype))
    dtype, primed = weighted.dtype, {leg: f"{leg}'" for leg in columns}
    weighted = weighted.astype(np.result_type(dtype, np.float64))
    legs = ("n", *columns, *primed.values())
    gram = contract(weighted, weighted.conj().rename(primed), output=legs)
    del weighted
    squares, basis = gram_modes(gram, columns, bond="new", batch="n")
    rank = {"new": slice(int(height))}
    noise = max(epsilon(gram.dtype) ** 0.5, 8 * epsilon(dtype))
    values = squares.select(rank).sqrt().astype(real_dtype(dtype))
    return _Singular(values, basis.select(rank).astype(dtype), noise)
