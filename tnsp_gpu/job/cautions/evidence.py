"""What the signs are read from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.job.input.schema import Measure, Step, Thermal, seeks_ground_state
from tnsp_gpu.job.problem import defaults
from tnsp_gpu.job.problem.definition import Problem
from tnsp_gpu.job.records import COMPONENTS, Record
from tnsp_gpu.mps import PurifiedMPS
from tnsp_gpu.physics.product_states import mean_field_energy

_BULK = 5  # cells across


@dataclass(frozen=True)
class Evidence:
    """The state after the last of `records`."""

    problem: Problem
    records: Sequence[Record]

    @cached_property
    def steps(self) -> list[tuple[Step, Record]]:
        return list(zip(self.problem.steps, self.records, strict=False))

    @cached_property
    def changes(self) -> list[tuple[Step, Record]]:
        """The steps that changed the state, the latest first."""
        return [pair for pair in reversed(self.steps) if not isinstance(pair[0], Measure)]

    @property
    def measured(self) -> Record | None:
        return self.records[-1] if "contraction" in self.records[-1] else None

    @property
    def spins(self) -> NDArray[np.float64]:
        """As measured: a row for each site, in units of the spin."""
        values = [self.records[-1]["observables"][name] for name in COMPONENTS]
        return np.array(values, np.float64).T / self.problem.model.spin

    @property
    def is_ground_state(self) -> bool:
        """Whether it is meant to be."""
        is_mixed = self.problem.start.ansatz == PurifiedMPS.ansatz or any(
            isinstance(step, Thermal) for step, _ in self.changes
        )
        return bool(self.changes) and seeks_ground_state(self.changes[0][0]) and not is_mixed

    @property
    def is_planar(self) -> bool:
        return defaults.is_planar(self.problem.job.state, self.problem.lattice)

    @property
    def is_bulk(self) -> bool:
        """Whether the lattice is wide enough to show a phase."""
        lattice = self.problem.lattice
        return lattice.is_infinite or (self.is_planar and min(lattice.size) >= _BULK)

    @property
    def product_energy(self) -> float:
        return mean_field_energy(self.problem.lattice, self.problem.model)

    @property
    def bond_dim(self) -> int:
        """What the last step that changed the state was allowed."""
        step, _ = self.changes[0]
        assert not isinstance(step, Measure)
        return max(step.bond_dim) if isinstance(step.bond_dim, list) else step.bond_dim or 1

    def binding(self, energy: float) -> float:
        """What errors of this energy per site are shares of. No constant in H changes it."""
        lattice, model = self.problem.lattice, self.problem.model
        mean = model._constant(lattice) / lattice.site_count
        return max(abs(energy - mean), 0.1 * model.energy_scale)
