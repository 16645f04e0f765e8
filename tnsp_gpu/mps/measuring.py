"""Energies, local values, correlations and entanglement of any matrix product state."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import exp, inf
from operator import index

import numpy as np

from tnsp_gpu.mps import mpo
from tnsp_gpu.mps.density_matrices import Environments, environments_of
from tnsp_gpu.mps.environments import entropy_of
from tnsp_gpu.mps.forecast import affords_variance
from tnsp_gpu.mps.infinite import correlation_length
from tnsp_gpu.mps.state import LineState
from tnsp_gpu.mps.support import require_suitable
from tnsp_gpu.networks import Measurement
from tnsp_gpu.physics import Bond, Model

_VISIBLE_LENGTH, _FAINT = 0.5, 5e-3


@dataclass(frozen=True, kw_only=True)
class MPSMeasurement(Measurement):
    entropy: list[float] = field(repr=False)
    """The entanglement entropy across each bond. In a purified state the ancillas count too."""
    variance: float | None
    """⟨H²⟩ − ⟨H⟩². None on the infinite chain, if it takes too long, or if no float holds it."""


def measure(state: LineState, model: Model, distance: int = 0) -> MPSMeasurement:
    """Everything exactly, in double precision. A `distance` adds correlations along a row."""
    require_suitable(state, model, "measure")
    if index(distance) < 0:
        raise ValueError(f"distance must be at least 0, not {distance}")
    lattice = state.lattice
    lattice.line(distance)  # refuses a distance that the lattice lacks

    environments = environments_of(state._line, state._double_nodes())
    matrices = environments.density_matrices(model, distance)
    energy = matrices.energy(model)
    length, variance, converged, scale = None, None, True, model.energy_scale
    if environments.points is not None:
        length, converged = correlation_length(environments.points)
        length = 0.0 if matrices._is_product() else length if converged else None
        converged = environments.points.converged
    elif sys.float_info.min < scale * scale < inf and affords_variance(state, model):
        variance = mpo.variance(state._line, model, environments.nodes)
        variance = variance if variance < inf else None
    return MPSMeasurement(
        contraction="exact",
        chi=None,
        energy_per_site=energy / lattice.site_count,
        energy=None if lattice.is_infinite else energy,
        is_estimate=False,
        converged=converged,
        correlation_length=length,
        density_matrices=matrices,
        entropy=[entropy_of(environments.schmidt_values(n)) for n in range(len(state.weights))],
        variance=variance,
        cautions=tuple(_about_length(environments, length or 0.0)),
    )


def _about_length(environments: Environments, length: float) -> Iterator[str]:
    """What is left of a start keeps its own slow modes, however little weight it has."""
    if length < _VISIBLE_LENGTH:
        return
    count = len(environments.nodes)
    sites = environments.of_sites(range(count))
    for distance in (2, 3):
        pairs = [Bond(n, (n + distance) % count, (0, distance), 0) for n in range(count)]
        apart = [np.kron(sites[pair.first], sites[pair.second]) for pair in pairs]
        if np.abs(environments.of_pairs(pairs) - apart).max() > _FAINT * exp(-distance / length):
            return
    yield (
        f"the correlation length of {length:.3g} may belong to the bonds alone, since spins two "
        "and three sites apart are hardly correlated; set distance and read the correlations"
    )
