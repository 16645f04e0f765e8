"""The rotations of all spins that leave a model as it is, and the order that breaks them."""

from math import pi

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.physics.models import Model
from tnsp_gpu.physics.operators import Matrix, spin_operator

AXES = "xyz"
ANY_ANGLE = 1.0
"""No multiple of it is a whole turn, so what it leaves alone, every angle does."""
_NEGLIGIBLE = 1e-10


def is_invariant(model: Model, axis: str, angle: float = pi) -> bool:
    values, basis = np.linalg.eigh(spin_operator(f"S{axis}", model.spin))
    return _commutes(model._reduced, (basis * np.exp(-1j * angle * values)) @ basis.conj().T)


def forbidden_moments(model: Model, spins: NDArray[np.float64], angle: float = pi) -> float:
    """The mean length of the part of ⟨S⟩ that the model's symmetry under `angle` rules out.

    `spins` has a row for each site. A rotation about one axis rules out the other two components.
    """
    kept = [axis for axis in AXES if is_invariant(model, axis, angle)]
    is_odd = [any(axis != own for axis in kept) for own in AXES]
    return float(np.linalg.norm(spins[:, is_odd], axis=1).mean())


def spin_flips(model: Model, real: bool) -> list[Matrix]:
    """The rotations by π that are symmetries: about x, y, z, the field or a principal axis.

    Here and in `sector_steps` the model is reduced, so that its operators are of order 1.
    """
    d = model.dimension
    spins = np.array([spin_operator(f"S{axis}", model.spin) for axis in AXES])
    field = np.einsum("aij,ji->a", spins, model.site_operator).real
    axes = [field / np.linalg.norm(field)] if np.abs(field).max() > _NEGLIGIBLE else []
    for operator in model.pair_operators.values():
        exchange = np.einsum("aij,bkl,jlik->ab", spins, spins, operator.reshape(d, d, d, d)).real
        axes += list(np.linalg.eigh(exchange + exchange.T)[1].T)

    flips: list[Matrix] = []
    for axis in (*np.eye(3), *axes):
        basis = np.linalg.eigh(np.tensordot(axis, spins, 1))[1]
        flip = (basis * (-1) ** np.arange(d)) @ basis.conj().T
        flip /= np.sign(flip.flat[np.abs(flip).argmax()])  # real, if any phase makes it so
        is_new = all(abs(np.vdot(known, flip)) < d - _NEGLIGIBLE for known in flips)
        suits = not real or np.abs(flip.imag).max() <= _NEGLIGIBLE
        if is_new and suits and _commutes(model, flip, scale=1.0):
            flips.append(flip)
    return flips


def sector_steps(model: Model) -> list[Matrix]:
    """What moves one spin to the next sector of a magnetisation or parity along the field."""
    field = model.site_operator.real if model.is_real else model.site_operator
    values, basis = np.linalg.eigh(field)
    if np.ptp(values) <= _NEGLIGIBLE:
        return []
    levels = np.arange(model.dimension)
    totals, turn = np.add.outer(levels, levels).ravel(), np.kron(basis, basis)
    changes = set()
    for operator in model.pair_operators.values():
        acts = np.abs(turn.conj().T @ operator @ turn) > _NEGLIGIBLE * np.abs(operator).max()
        changes |= set(np.subtract.outer(totals, totals)[acts].tolist())
    step = basis[:, 1:] @ basis[:, :-1].conj().T
    if changes <= {0}:
        return [step, step.conj().T]
    return [] if any(change % 2 for change in changes) else [step + step.conj().T]


def _commutes(model: Model, turn: Matrix, scale: float | None = None) -> bool:
    """With `turn` on every site, relative to `scale`, or else to the size of each term."""
    pairs = [(h, np.kron(turn, turn)) for h in model.pair_operators.values()]
    return all(
        np.abs(u @ h - h @ u).max() <= _NEGLIGIBLE * (scale or np.abs(h).max())
        for h, u in [(model.site_operator, turn), *pairs]
    )
