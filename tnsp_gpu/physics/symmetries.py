"""The rotations of all spins that leave a model as it is, and the order that breaks them."""

from math import pi

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.physics.models import Model
from tnsp_gpu.physics.operators import spin_operator

AXES = "xyz"
ANY_ANGLE = 1.0
"""No multiple of it is a whole turn, so what it leaves alone, every angle does."""


def is_invariant(model: Model, axis: str, angle: float = pi) -> bool:
    model = model._reduced
    values, basis = np.linalg.eigh(spin_operator(f"S{axis}", model.spin))
    turn = (basis * np.exp(-1j * angle * values)) @ basis.conj().T
    pairs = [(h, np.kron(turn, turn)) for h in model.pair_operators.values()]
    return all(
        np.abs(u @ h - h @ u).max() <= 1e-10 * np.abs(h).max()
        for h, u in [(model.site_operator, turn), *pairs]
    )


def forbidden_moments(model: Model, spins: NDArray[np.float64], angle: float = pi) -> float:
    """The mean length of the part of ⟨S⟩ that the model's symmetry under `angle` rules out.

    `spins` has a row for each site. A rotation about one axis rules out the other two components.
    """
    kept = [axis for axis in AXES if is_invariant(model, axis, angle)]
    is_odd = [any(axis != own for axis in kept) for own in AXES]
    return float(np.linalg.norm(spins[:, is_odd], axis=1).mean())
