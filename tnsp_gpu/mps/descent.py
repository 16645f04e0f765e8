"""Improving a vector that is already near the lowest eigenvector, in a few Lanczos steps.

Only the first step, which finds the residual, needs full precision. The others shape a small
correction, so their rounding errors count in proportion to that, and they run in single precision.
"""

from math import isfinite
from typing import NamedTuple

import numpy as np

from tnsp_gpu.backend import NonFiniteError
from tnsp_gpu.mps.blocks import LocalHamiltonian
from tnsp_gpu.tensor import Tensor, contract, stack

MOST_STEPS = 24
_ROUGH_ELEMENTS = 2048  # on a smaller vector, converting takes longer than it saves


class Goal(NamedTuple):
    """A solver stops at the first of these."""

    reduction: float
    """Of the residual's norm, relative to that of the start."""
    residual: float


def descend(hamiltonian: LocalHamiltonian, start: Tensor, goal: Goal) -> Tensor:
    """A vector of norm 1 and lower energy than `start`, which has norm 1."""
    energy, coupling, rest = _step(hamiltonian(start), start)
    if coupling <= goal.residual:
        return start
    enough = max(goal.residual, goal.reduction * coupling)
    rough = start.dtype
    if start.size >= _ROUGH_ELEMENTS:
        rough = np.dtype(np.complex64 if rough.kind == "c" else np.float32)
        hamiltonian = hamiltonian.astype(rough)

    basis = [start.astype(rough)]
    matrix = np.zeros((MOST_STEPS + 1,) * 2)
    matrix[0, 0] = energy
    for n in range(1, min(MOST_STEPS + 1, max(start.size, 2))):
        basis.append((rest / coupling).astype(rough))
        matrix[n, n - 1] = coupling
        image = hamiltonian(basis[n]) - basis[n - 1] * coupling
        matrix[n, n], coupling, rest = _step(image, basis[n])
        weights = np.linalg.eigh(matrix[: n + 1, : n + 1])[1][:, 0]
        if coupling * abs(weights[-1]) <= enough:
            break

    weights = weights if weights[0] > 0 else -weights
    correction = basis[1] * weights[1]
    for vector, weight in zip(basis[2:], weights[2:], strict=True):
        correction = correction + vector * weight
    lowest: Tensor = start * weights[0] + correction.astype(start.dtype)
    return lowest / _norm(lowest)


def _step(image: Tensor, vector: Tensor) -> tuple[float, float, Tensor]:
    """The part of `image` along `vector`, the norm of the rest, and the rest, in one transfer."""
    along = contract(vector.conj(), image).real
    rest = image - vector * along
    energy, coupling = stack((along, _norm(rest)), "n").numpy().tolist()
    if not isfinite(coupling):
        raise NonFiniteError("the state holds NaN or infinity")
    return energy, coupling, rest


def _norm(vector: Tensor) -> Tensor:
    return contract(vector.conj(), vector).real.sqrt()
