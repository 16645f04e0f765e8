"""Improving a vector that is already near the lowest eigenvector, in a few Lanczos steps.

Only the first step, which finds the residual, needs full precision. The others shape a small
correction, so their rounding errors count in proportion to that, and they run in single precision.
"""

from math import isfinite
from typing import NamedTuple

import numpy as np

from tnsp_gpu.backend import Array, Backend, NonFiniteError, get_backend
from tnsp_gpu.mps.dmrg.effective_hamiltonian import LocalHamiltonian
from tnsp_gpu.tensor import Tensor, contract

MOST_STEPS = 24
_ROUGH_ELEMENTS = 2048  # on a smaller vector, converting takes longer than it saves


class Goal(NamedTuple):
    """A solver stops at the first of these."""

    reduction: float
    """Of the residual's norm, relative to that of the start."""
    residual: float


def descend(hamiltonian: LocalHamiltonian, start: Tensor, goal: Goal) -> Tensor:
    """A vector of norm 1 and lower energy than `start`, which has norm 1 and is in C order."""
    backend = get_backend(start.device)
    rest = hamiltonian(start)
    energy, coupling = _take_out(backend, rest, start)
    if coupling <= goal.residual:
        return start
    enough = max(goal.residual, goal.reduction * coupling)
    rough = start.dtype
    if start.size >= _ROUGH_ELEMENTS:
        rough = np.dtype(np.complex64 if rough.kind == "c" else np.float32)
        hamiltonian, rest = hamiltonian.astype(rough), rest.astype(rough)

    basis = [start.astype(rough)]
    matrix = np.zeros((MOST_STEPS + 1,) * 2)
    matrix[0, 0] = energy
    for n in range(1, min(MOST_STEPS + 1, max(start.size, 2))):
        basis.append(rest * (1 / coupling))
        matrix[n, n - 1] = coupling
        rest = hamiltonian(basis[n])
        _add(backend, rest, basis[n - 1], -coupling)
        matrix[n, n], coupling = _take_out(backend, rest, basis[n])
        weights = np.linalg.eigh(matrix[: n + 1, : n + 1])[1][:, 0]
        if coupling * abs(weights[-1]) <= enough:
            break

    own, first, *others = (weights if weights[0] > 0 else -weights).tolist()
    correction = basis[1] * first
    for vector, weight in zip(basis[2:], others, strict=True):
        _add(backend, correction, vector, weight)
    lowest: Tensor = correction.astype(start.dtype)
    _add(backend, lowest, start, own)
    return lowest / contract(lowest.conj(), lowest).real.sqrt()


def _add(backend: Backend, target: Tensor, vector: Tensor, factor: Array | float) -> None:
    """In place, on the arrays: on short vectors these calls are most of the work."""
    backend.accumulate(target.data, backend.binary("multiply", vector.data, factor))


def _take_out(backend: Backend, image: Tensor, vector: Tensor) -> tuple[float, float]:
    """Remove the part along `vector`. Its size and the norm of the rest come in one transfer."""
    along = contract(vector.conj(), image).data.real
    _add(backend, image, vector, backend.unary("negative", along))
    square = contract(image.conj(), image).data.real
    energy, square = backend.to_host(backend.concatenate([along[None], square[None]], 0)).tolist()
    if not isfinite(square):
        raise NonFiniteError("the state holds NaN or infinity")
    return energy, square**0.5
