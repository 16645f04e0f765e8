"""The signs that a contraction at finite χ is not to be trusted, each with its cure."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.peps.environments.request import Contracted, Request
from tnsp_gpu.peps.spin_symmetry import has_axial_symmetry
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import DensityMatrices, Lattice

UNPHYSICAL = 0.02
"""How far below 0 an eigenvalue of a density matrix may lie at a finite χ."""

# At either of these two, the energy is typically off by a few parts in a thousand.
_INCONSISTENT, _COARSE = 2e-3, 0.02
_VISIBLE_MOMENT = 1e-4
_UNCORRELATED, _VISIBLE_LENGTH = 1e-10, 0.1


def contraction_cautions(
    state: NetworkState, contraction: str, request: Request, found: Contracted
) -> Iterator[str]:
    if not found.converged:
        yield _about_convergence(contraction, request, found)
    if found.chi is not None:
        yield from _about_chi(state.lattice, found)
    if contraction == "ctmrg":
        yield from _about_symmetry(state, found)
        yield from _about_lengths(state.lattice, found)


def _about_convergence(contraction: str, request: Request, found: Contracted) -> str:
    at_chi = "" if found.chi is None else f" at chi = {found.chi}"
    return (
        f"contraction {contraction!r}{at_chi} had not converged to {request.tolerance:g} after "
        f"{request.sweeps} sweeps; raise sweeps" + (", or try another chi" if at_chi else "")
    )


def _about_chi(lattice: Lattice, found: Contracted) -> Iterator[str]:
    """The worst sign only, since they have one cure."""
    matrices = found.density_matrices
    if (negativity := matrices.negativity()) >= UNPHYSICAL:
        sign = f"a density matrix has the negative eigenvalue {-negativity:.2g}"
    elif (gap := _inconsistency(lattice, matrices)) > _INCONSISTENT:
        sign = f"the density matrices of sites and of their bonds disagree by {gap:.1e}"
    elif found.dropped > _COARSE:
        sign = f"the truncation drops a value {found.dropped:.2g} times the largest"
    else:
        return
    yield f"chi = {found.chi} is too small for this state: {sign}; raise chi"


def _about_symmetry(state: NetworkState, found: Contracted) -> Iterator[str]:
    if state.phys_dim == 1:
        return
    x, y, z = (np.array(found.density_matrices.expectation(s)) for s in ("Sx", "Sy", "Sz"))
    moment = float(np.sqrt(x**2 + y**2 + found.is_singlet * z**2).max())
    if found.is_singlet and moment > _VISIBLE_MOMENT / 100:
        broken = f"the state is a singlet, and its moment of {moment:.1e}"
    elif moment > _VISIBLE_MOMENT and has_axial_symmetry(state):
        broken = f"the state is symmetric about z, and its moment of {moment:.1e} across z"
    else:
        return
    yield f"{broken} comes from a multiplet that chi = {found.chi} cuts; try a larger chi"


def _about_lengths(lattice: Lattice, found: Contracted) -> Iterator[str]:
    lengths = [found.correlation_length]
    if lattice.kind != "chain":
        lengths.append(found.correlation_length_columns)
    known = [length for length in lengths if length is not None]
    if len(known) < len(lengths):
        yield (
            "a correlation length is missing, since the transfer matrix shows no single leading "
            "eigenvalue, as in a mixture of phases; try another chi, or set distance and read "
            "the correlations"
        )
    elif max(known) > _VISIBLE_LENGTH and _are_uncorrelated(found.density_matrices):
        yield (
            f"the correlation length of {max(known):.3g} may belong to the bonds alone, since no "
            "two measured spins are correlated; set distance and read the correlations"
        )


def _marginals(pairs: NDArray[Any], d: int) -> tuple[NDArray[Any], NDArray[Any]]:
    split = pairs.reshape(-1, d, d, d, d)
    return np.einsum("nabcb->nac", split), np.einsum("nabad->nbd", split)


def _inconsistency(lattice: Lattice, matrices: DensityMatrices) -> float:
    """The mean distance between what a pair says of its site and the site's own matrix."""
    gaps = [np.zeros(0)]
    for distance, pairs in matrices.pairs.items():
        ends = np.array([pair.sites for pair in lattice.pairs(distance)], int).reshape(-1, 2).T
        differences = np.array(_marginals(pairs, matrices.sites.shape[-1])) - matrices.sites[ends]
        gaps.append(np.linalg.norm(differences, axis=(2, 3)).max(0))
    joined = np.concatenate(gaps)
    return float(joined.mean()) if joined.size else 0.0


def _are_uncorrelated(matrices: DensityMatrices) -> bool:
    pairs = np.concatenate([matrices.line, *matrices.pairs.values()])
    products = np.einsum("nac,nbd->nabcd", *_marginals(pairs, matrices.sites.shape[-1]))
    return bool(len(pairs) and np.abs(pairs - products.reshape(pairs.shape)).max() < _UNCORRELATED)
