"""The spin symmetries of a state's tensors, which a contraction at finite χ may break.

They are read from a site or a pair with all its other bonds traced. That respects a symmetry in
any gauge where it acts on the bonds by unitaries, as in the gauge of the least norm (Acuaviva and
others, arXiv:2209.14358). That of belief propagation will not do: it can itself order.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.peps.state import PEPS, NetworkState
from tnsp_gpu.physics import Lattice
from tnsp_gpu.physics.observables import normalised
from tnsp_gpu.physics.operators import spin_operator
from tnsp_gpu.tensor import Tensor, contract

_SWEEPS, _BALANCED = 400, 1e-12
_SYMMETRIC = 1e-6  # tensors may have been stored in single precision
_REACH = 10  # how far the imbalance of the bonds can polarise a singlet's site, with a margin
_FLOOR = 1e-12  # under the logarithm of a Gram matrix


def as_singlet(state: NetworkState) -> PEPS | None:
    """The state in the gauge of the least norm, if its tensors single out no axis of spin.

    Each site may be in a frame of its own, as after a rotation of one sublattice.
    """
    lattice = state.lattice
    nodes = [node / (node.norm() or 1) for node in state.as_peps().nodes]
    for _ in range(_SWEEPS):
        grams = [
            (_gram(nodes[b.first], b.first_leg), _gram(nodes[b.second], b.second_leg).conj())
            for b in lattice.bonds
        ]
        imbalance = max(float(np.linalg.norm(first - second)) for first, second in grams)
        if not all(_polarisation(node) < _REACH * imbalance + _SYMMETRIC for node in nodes):
            return None
        if imbalance < _BALANCED:
            break
        nodes = _rebalanced(lattice, nodes, grams)
    if max(map(_polarisation, nodes)) > _SYMMETRIC or not _are_isotropic(lattice, nodes):
        return None
    return PEPS._from_tensors(lattice, nodes)


def has_axial_symmetry(state: NetworkState) -> bool:
    """Whether rotations about z leave the tensors alone, with z reversed on any of the sites."""
    levels = np.arange(state.phys_dim)
    totals = [np.add.outer(levels, sign * levels).ravel() for sign in (1, -1)]
    forbidden = [np.not_equal.outer(total, total) for total in totals]
    return all(
        min(np.abs(pair[entries]).max() for entries in forbidden) < _SYMMETRIC
        for pair in _pairs(state.lattice, state.as_peps().nodes)
    )


def _gram(node: Tensor, leg: str) -> NDArray[Any]:
    return contract(node.rename({leg: "k"}), node.adjoint().rename({leg: "k*"})).numpy("k", "k*")


def _polarisation(node: Tensor) -> float:
    matrix = _gram(node, "phys")
    return float(np.linalg.norm(matrix - np.eye(len(matrix)) / len(matrix)))


def _rebalanced(
    lattice: Lattice, nodes: Sequence[Tensor], grams: Sequence[tuple[NDArray[Any], NDArray[Any]]]
) -> list[Tensor]:
    """All bonds move at once, so that equal sites stay equal, and so each only part of the way."""
    step, nodes = 0.4 / max(2, *map(len, lattice.ends)), list(nodes)
    for bond, (first, second) in zip(lattice.bonds, grams, strict=True):
        values, vectors = np.linalg.eigh(step * (_logarithm(second) - _logarithm(first)))
        ends = (bond.first, bond.first_leg), (bond.second, bond.second_leg)
        for (site, leg), basis, sign in zip(ends, (vectors, vectors.conj()), (1, -1), strict=True):
            node, matrix = nodes[site], basis * np.exp(sign * values) @ basis.conj().T
            gauge = Tensor(matrix, (leg, "old"), dtype=node.dtype, device=node.device)
            nodes[site] = contract(gauge, node.rename({leg: "old"})).permute(
                *lattice.legs(site), "phys"
            )
    return [node / node.norm() for node in nodes]


def _logarithm(gram: NDArray[Any]) -> NDArray[Any]:
    values, vectors = np.linalg.eigh(gram)
    return np.asarray(vectors * np.log(np.maximum(values, _FLOOR)) @ vectors.conj().T)


def _pairs(lattice: Lattice, nodes: Sequence[Tensor]) -> Iterator[NDArray[Any]]:
    """The density matrix of each bond's two sites.

    ╭─ first ── k ── second ─╮
    │    │              │    │       the open legs are the spins
    ╰─ first* ─ k* ─ second* ╯
    """

    def half(site: int, leg: str, spin: str) -> Tensor:
        ket = nodes[site] / nodes[site].norm()
        bra = ket.adjoint().rename({leg: "k*", "phys": f"{spin}*"})
        return contract(ket.rename({leg: "k", "phys": spin}), bra)

    for b in lattice.bonds:
        pair = contract(half(b.first, b.first_leg, "a"), half(b.second, b.second_leg, "b"))
        yield normalised(pair.numpy("a", "b", "a*", "b*"), pair.dim("a") ** 2)[0]


def _are_isotropic(lattice: Lattice, nodes: Sequence[Tensor]) -> bool:
    """Whether every bond's ⟨S S⟩ is a multiple of a rotation. A cat state's has an axis."""
    d = nodes[0].dim("phys")
    spins = np.array([spin_operator(name, (d - 1) / 2) for name in ("Sx", "Sy", "Sz")])
    pairs = np.reshape(list(_pairs(lattice, nodes)), (-1, d, d, d, d))
    correlations = np.einsum("nabcd,ica,jdb->nij", pairs, spins, spins).real
    strengths = np.linalg.svd(correlations, compute_uv=False)
    return bool(np.ptp(strengths, axis=1).max() < _SYMMETRIC * d * d < strengths.max())
