"""Time evolution in layers of gates: the schedule, the splitting and the gates themselves."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from operator import index
from typing import Self

import numpy as np

from tnsp_gpu.physics.lattice import Lattice
from tnsp_gpu.physics.models import Model
from tnsp_gpu.physics.operators import Matrix


@dataclass(frozen=True)
class Schedule:
    """`sweeps` sweeps for each of `steps`, or fewer once a sweep changes less than `tolerance`."""

    steps: tuple[float, ...]
    real_time: bool
    sweeps: int
    order: int
    tolerance: float | None
    rate: float = 1.0
    """The time that passes in a step of 1. A purification takes half of the inverse temperature."""

    @classmethod
    def of(
        cls,
        tau: float | Sequence[float] | None,
        dt: float | Sequence[float] | None,
        sweeps: int,
        order: int,
        tolerance: float | None,
    ) -> Self:
        if (tau is None) == (dt is None):
            raise ValueError("give either tau, for imaginary time, or dt, for real time")
        steps = tuple(np.atleast_1d(np.asarray(dt if tau is None else tau, float)).tolist())
        if not steps or not all(isfinite(s) and (s > 0 or (tau is None and s)) for s in steps):
            rule = (
                "dt must be finite and not 0" if tau is None else "tau must be finite and above 0"
            )
            raise ValueError(f"{rule}, not {list(steps)}")
        if index(sweeps) < 1:
            raise ValueError(f"sweeps must be at least 1, not {sweeps}")
        if order not in (1, 2):
            raise ValueError(f"the Trotter order is 1 or 2, not {order}")
        if tolerance is not None and tau is None:
            raise ValueError("tolerance applies to imaginary time only")
        if tolerance is not None and not tolerance > 0:
            raise ValueError(f"tolerance must be above 0, not {tolerance}")
        return cls(steps, tau is None, sweeps, order, tolerance)

    def exponent(self, step: float) -> complex:
        """The z of exp(−z H) for this step."""
        return self.rate * (1j * step if self.real_time else step)

    def splitting(self, layers: int, step: float) -> list[tuple[int, complex]]:
        """One sweep: each entry is a layer, and the z of its gates exp(−z h)."""
        z = self.exponent(step)
        if self.order == 1 or not layers:
            return [(layer, z) for layer in range(layers)]
        halves = [(layer, z / 2) for layer in range(layers - 1)]
        return [*halves, (layers - 1, z), *reversed(halves)]


def bond_hamiltonians(lattice: Lattice, model: Model) -> Matrix:
    """One matrix for each bond. A site's own term is shared equally among its bonds."""
    unit = np.eye(model.dimension)
    coupling = model.pair_operators.get(1, np.zeros((model.dimension**2,) * 2, complex))
    shares = np.array(
        [[1 / len(lattice.ends[site]) for site in bond.sites] for bond in lattice.bonds]
    )
    on_site = np.stack([np.kron(model.site_operator, unit), np.kron(unit, model.site_operator)])
    hamiltonians: Matrix = coupling + np.tensordot(shares.reshape(-1, 2), on_site, 1)
    return hamiltonians


def gates(hamiltonians: Matrix, z: complex) -> tuple[Matrix, float]:
    """exp(−z h) for a stack of h, scaled to norm 1, and the summed logarithm of what that removed.

    The scaling keeps a long step of a strong coupling from overflowing.
    """
    values, basis = np.linalg.eigh(hamiltonians if hamiltonians.imag.any() else hamiltonians.real)
    exponents = -z * values
    removed = exponents.real.max(axis=-1, keepdims=True)
    matrices = (basis * np.exp(exponents - removed)[..., None, :]) @ basis.conj().swapaxes(-1, -2)
    return matrices, float(removed.sum())
