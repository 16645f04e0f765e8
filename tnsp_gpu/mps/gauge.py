"""Moving factors along the line, which changes the tensors and leaves the wave function alone.

Every function divides out the scale that it meets and returns its logarithm, so nothing overflows
and every cutoff is relative. On a `closed` line the last tensor is joined to the first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnsp_gpu.mps.site_order import bond_sizes
from tnsp_gpu.tensor import Tensor, contract, ones, qr, random, stack, svd
from tnsp_gpu.tensor.dtypes import epsilon, real_dtype
from tnsp_gpu.tensor.linalg.decompositions import gram_modes
from tnsp_gpu.tensor.linalg.truncation import Multiplets
from tnsp_gpu.tensor.normalising import normalise
from tnsp_gpu.tensor.resizing import resized

OPPOSITE = {"left": "right", "right": "left"}
_ROUNDS = 6  # each round of a closed line is a step of the power method


class Gauged(NamedTuple):
    nodes: list[Tensor]
    weights: list[Tensor]
    log_scale: float


class Scale:
    """The product of norms that were divided out. They stay on the device until `log`."""

    def __init__(self) -> None:
        self._norms: list[Tensor] = []

    def divide(self, tensor: Tensor) -> Tensor:
        unit, norm = normalise(tensor)
        self._norms.append(norm)
        return unit

    def log(self) -> float:
        norms = stack(self._norms, "factor").numpy().astype(float)
        return float(np.log(norms).sum()) if norms.all() else -np.inf

    def log_of_state(self) -> float:
        if not np.isfinite(logarithm := self.log()):
            raise ArithmeticError("the state's norm is zero or not finite")
        return logarithm


def others(node: Tensor, leg: str) -> list[str]:
    return [name for name in node.names if name and name != leg]


def isometry(node: Tensor, towards: str) -> tuple[Tensor, Tensor]:
    """An isometry, and the factor that `absorb` puts into the neighbour on that side."""
    q, factor = qr(node.rename({towards: "old"}), others(node, towards), bond="new")
    return q.rename({"new": towards}), factor


def absorb(node: Tensor, factor: Tensor, leg: str) -> Tensor:
    """The node with a matrix from "old" to "new" on one leg."""
    return contract(factor, node.rename({leg: "old"})).rename({"new": leg})


def orthogonalised(
    nodes: Sequence[Tensor], towards: str, closed: bool = False
) -> tuple[list[Tensor], float]:
    """Isometries, with the weight at the end `towards`. An open line gets norm 1."""
    scale, count = Scale(), len(nodes)
    result = [scale.divide(node) for node in nodes]
    step = 1 if towards == "right" else -1
    order = list(range(count))[::step]
    for site in order * _ROUNDS if closed else order[:-1]:
        result[site], factor = isometry(result[site], towards)
        onward = (site + step) % count
        result[onward] = absorb(result[onward], scale.divide(factor), OPPOSITE[towards])
    result[order[-1]] = scale.divide(result[order[-1]])
    return result, scale.log_of_state()


def schmidt_form(
    nodes: Sequence[Tensor],
    bond_dim: int | None = None,
    cutoff: float = 0.0,
    multiplets: Multiplets = "cut",
) -> Gauged:
    """An open line as right isometries of norm 1, with the Schmidt values of each bond."""
    result, log_scale = orthogonalised(nodes, "right")
    scale, weights = Scale(), []
    for site in range(len(result) - 1, 0, -1):
        u, s, v = svd(
            result[site].rename({"left": "old"}),
            "old",
            bond="new",
            max_dim=bond_dim,
            cutoff=max(cutoff, 2 * epsilon(nodes[0].dtype)),
            multiplets=multiplets,
        )
        s = scale.divide(s)
        result[site] = v.rename({"new": "left"})
        result[site - 1] = absorb(result[site - 1], u * s, "right")
        weights.append(s.rename({"new": "weight"}))
    result[0] = scale.divide(result[0])
    return Gauged(result, weights[::-1], log_scale + scale.log_of_state())


def to_schmidt_basis(isometries: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Right isometries of norm 1 in the bases of their Schmidt values, and those values.

    This is three times as fast as `schmidt_form`, and resolves the squares of the values to the
    rounding error, which is all that an expectation value needs.
    """
    nodes, weights = list(isometries), []
    weighted = nodes[0]
    for site in range(len(nodes) - 1):
        bra = weighted.adjoint().rename({"right": "bra"})
        squares, modes = gram_modes(contract(weighted, bra), "right", bond="new")
        modes = modes.rename({"right": "old"})
        nodes[site] = absorb(nodes[site], modes.adjoint(), "right")
        nodes[site + 1] = absorb(nodes[site + 1], modes, "left")
        weights.append(squares.sqrt().rename({"new": "weight"}))
        weighted = nodes[site + 1] * weights[-1].rename({"weight": "left"})
    return nodes, weights


def ring_form(nodes: Sequence[Tensor], bond_dim: int | None = None) -> Gauged:
    """A ring near right isometries, with the weights that it would have if repeated for ever.

    A ring has no canonical form. Only unitaries act here, unless `bond_dim` cuts a bond.
    """
    result, log_scale = orthogonalised(nodes, "left", closed=True)
    count, dtype = len(result), real_dtype(nodes[0].dtype)
    weights = [ones({"weight": n.dim("right")}, dtype=dtype, device=n.device) for n in result]
    for turn in range(_ROUNDS):
        for site in range(count):
            weighted = result[site] * weights[site - 1].rename({"weight": "left"})
            _, s, v = svd(
                weighted.rename({"right": "old"}),
                others(weighted, "right"),
                bond="new",
                max_dim=bond_dim if turn == _ROUNDS - 1 else None,
            )
            onward = (site + 1) % count
            result[site] = absorb(result[site], v.adjoint(), "right")
            result[onward] = absorb(result[onward], v, "left")
            # What the endless line would lose may still count in the trace.
            weights[site] = normalise(s)[0].maximum(epsilon(dtype) ** 0.25)
            weights[site] = weights[site].rename({"new": "weight"})
    return Gauged(result, weights, log_scale)


def cut(nodes: Sequence[Tensor], bond_dim: int, closed: bool) -> list[Tensor]:
    """The state with bonds of at most `bond_dim`, as right isometries or near them."""
    return (ring_form if closed else schmidt_form)(nodes, bond_dim).nodes


def unfolded(nodes: Sequence[Tensor]) -> list[Tensor]:
    """A ring as an open line, which carries the closing bond through all of its own."""
    result, carried = [], nodes[0].rename({"left": "end"}).expand("left")
    for node in nodes[1:]:
        q, rest = qr(carried, ("left", "phys"), bond="new")
        result.append(q.rename({"new": "right"}))
        carried = absorb(node, rest.rename({"right": "old"}), "left")
    return [*result, carried.trace({"end": "right"}).expand("right")]


def padded(
    nodes: Sequence[Tensor], bond_dim: int, noise: float, seed: int, closed: bool
) -> list[Tensor]:
    """The state with bonds of `bond_dim`, disturbed in every element by the fraction `noise`."""
    generator = np.random.default_rng([seed, bond_dim])
    sizes = bond_sizes(len(nodes), nodes[0].dim("phys"), bond_dim, closed)
    result = []
    for position, node in enumerate(nodes):
        legs = zip(("left", "right"), sizes[position : position + 2], strict=True)
        amount = noise * node.norm() / node.dim("left") ** 0.5
        node = resized(node, {leg: max(size, node.dim(leg)) for leg, size in legs})
        disturbance = random(
            node.shape,
            node.names,
            dtype=node.dtype,
            device=node.device,
            seed=generator,
            distribution="normal",
        )
        result.append(node + disturbance * (amount * (node.dim("left") / node.size) ** 0.5))
    return orthogonalised(result, "left", closed)[0]
