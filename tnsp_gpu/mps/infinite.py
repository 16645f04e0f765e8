"""The infinite chain, through the leading eigenvectors of its unit cell's transfer matrix."""

from collections.abc import Sequence
from math import log
from typing import NamedTuple

from tnsp_gpu.mps.environments import environments_along, extended, hermitian_part, square_root
from tnsp_gpu.mps.gauge import Gauged, absorb, orthogonalised
from tnsp_gpu.tensor import Eigenpairs, Tensor, arnoldi, contract, identity, random, svd
from tnsp_gpu.tensor.normalising import normalise

BASIS_SIZE = 30
_TOLERANCE = 1e-14
_NOISE = 1e-7  # Schmidt values from fixed points are known to about the root of the rounding error
_DEGENERATE = 1e-10


class FixedPoints(NamedTuple):
    """A cell in double precision whose transfer matrix has the leading eigenvalue 1."""

    nodes: list[Tensor]
    left: Tensor
    right: Tensor
    log_scale: float
    """What was divided out of the cell."""
    converged: bool


def fixed_points(nodes: Sequence[Tensor]) -> FixedPoints:
    cell, log_scale = orthogonalised(nodes, "left", closed=True)
    left, right = (_leading(cell, towards) for towards in ("right", "left"))
    if not right.value.real > 0:
        raise ArithmeticError("the state's norm is zero or not finite")
    excess = right.value.real ** (0.5 / len(cell))
    return FixedPoints(
        [node / excess for node in cell],
        _positive(left.vector),
        _positive(right.vector),
        log_scale + len(cell) * log(excess),
        left.converged and right.converged,
    )


def infinite_schmidt_form(points: FixedPoints, cutoff: float = _NOISE) -> Gauged:
    """Right isometries and Schmidt values. With left = x x†, right = y y† and x y = u s v:

    B = (1/s) u† x ── A ── y v†
    """
    lefts = environments_along(points.left, points.nodes, "right")
    rights = environments_along(points.right, points.nodes, "left")
    into, out_of, weights = [], [], []
    for left, right in zip(lefts[:-1], rights, strict=False):
        x, y = square_root(left, "row"), square_root(right, "column")
        u, s, v = svd(contract(x, y), "row", bond="new", cutoff=cutoff)
        into.append((contract(u.adjoint(), x) / s).rename({"ket": "old"}))
        out_of.append(contract(y, v.adjoint()).rename({"ket": "old"}))
        weights.append(normalise(s)[0].rename({"new": "weight"}))
    nodes = []
    for site, node in enumerate(points.nodes):
        node = absorb(absorb(node, into[site], "left"), out_of[(site + 1) % len(into)], "right")
        nodes.append(node / (node * weights[site].rename({"weight": "left"})).norm())
    return Gauged(nodes, weights[1:] + weights[:1], points.log_scale)


def correlation_length(points: FixedPoints) -> tuple[float | None, bool]:
    """In sites, or None if it is infinite; and whether the solver converged."""
    # Directions without weight would add eigenvalues that no correlation ever shows.
    cell, weights, _ = infinite_schmidt_form(points, 10 * _NOISE)
    right = _unit(cell[0])
    if right.size == 1:
        return 0.0, True
    left = right * (weights[-1] ** 2).rename({"weight": "ket"})

    def deflated(vector: Tensor) -> Tensor:
        return _through(cell, vector - right * contract(left, vector), "left")

    start = random(right.shape, right.names, dtype=right.dtype, device=right.device, seed=0) - 0.5
    second = arnoldi(deflated, start, tolerance=1e-10, basis_size=BASIS_SIZE, warn=False)
    ratio = abs(second.value)
    if ratio > 1 - _DEGENERATE:
        return None, second.converged
    return -len(cell) / log(ratio) if ratio > _DEGENERATE else 0.0, second.converged


def _unit(node: Tensor) -> Tensor:
    return identity(node.dim("left"), ("ket", "bra"), dtype=node.dtype, device=node.device)


def _through(cell: Sequence[Tensor], vector: Tensor, towards: str) -> Tensor:
    for node in cell[:: 1 if towards == "right" else -1]:
        vector = extended(vector, node, towards)
    return vector


def _leading(cell: Sequence[Tensor], towards: str) -> Eigenpairs:
    """By real part, since a state of longer period has others of the same magnitude."""
    return arnoldi(
        lambda vector: _through(cell, vector, towards),
        _unit(cell[0]),
        which="largest",
        tolerance=_TOLERANCE,
        basis_size=BASIS_SIZE,
        max_applications=5000,
        warn=False,
    )


def _positive(vector: Tensor) -> Tensor:
    return hermitian_part(vector / vector.trace({"ket": "bra"}), ["ket"], ["bra"])
