"""Sampling a state: its energy, and the direction in which that falls."""

from collections.abc import Iterator, Sequence
from math import isfinite
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.networks import Snapshot
from tnsp_gpu.peps.sampling import budget
from tnsp_gpu.peps.sampling.amplitudes import amplitude_tables
from tnsp_gpu.peps.sampling.chains import Chains, Moved, require_amplitudes, require_movement
from tnsp_gpu.peps.sampling.estimators import Estimators
from tnsp_gpu.peps.sampling.gradient_plan import GradientPlan
from tnsp_gpu.peps.sampling.jacobian import Jacobian
from tnsp_gpu.peps.sampling.optimisers import random_signs, reconfigured
from tnsp_gpu.peps.sampling.single_layer import CHAIN, SingleLayer
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.tensor import Tensor, concatenate, zeros

_REMEDY = (
    "If a simple update left it so, it is probably an exact eigenstate and needs no gradient; "
    "otherwise start with one, at a bond_dim of 2 or more"
)
_OUTLIER = 10.0  # mean deviations, at which a local energy is cut off in the gradient


class Samples(NamedTuple):
    """One for each chain. The derivatives are those of this rank's chains."""

    spins: NDArray[np.int8]
    energies: NDArray[Any]
    changes: NDArray[Any]
    mismatch: NDArray[Any]
    derivatives: list[Tensor]


class Estimate(NamedTuple):
    """What one set of samples says about a state. Energies are totals."""

    energy: float
    error: float
    steady_energy: float
    """With outliers cut off, like `steady_error`."""
    steady_error: float
    acceptance: float
    amplitude_error: float


class Point(NamedTuple):
    """A state that has been sampled, and the step to take from it."""

    nodes: Sequence[Tensor]
    spins: NDArray[np.int8]
    estimate: Estimate
    direction: Tensor


class WarmUp(NamedTuple):
    """The chains on their way to the first point, with the tensors that they sample."""

    sweep: int
    sector: float | None
    nodes: Sequence[Tensor]
    spins: NDArray[np.int8]
    active: NDArray[np.bool_]
    """Whether each chain has moved."""

    def snapshot(self) -> Snapshot:
        chains = [Tensor(self.spins.astype(np.int32)), Tensor(self.active)]
        values = {"warm_up": self.sweep, "sector": self.sector}
        return Snapshot(values, {"nodes": self.nodes, "chains": chains})

    @classmethod
    def restored(cls, snapshot: Snapshot, device: str) -> Self:
        values, tensors = snapshot
        nodes = [node.to(device) for node in tensors["nodes"]]
        spins, active = (tensor.numpy() for tensor in tensors["chains"])
        return cls(values["warm_up"], values["sector"], nodes, spins.astype(np.int8), active)


class Sampler:
    def __init__(
        self, lattice: Lattice, model: Model, plan: GradientPlan, sector: float | None, ranks: Ranks
    ) -> None:
        self._lattice, self._model, self._plan = lattice, model, plan
        sizes = plan.sampling.chains, plan.sampling.batch_size, plan.sampling.workers
        self._chains = Chains(*sizes, sector, plan.seed, ranks)
        self._estimators = Estimators(lattice, model, 0, sector is not None)
        self._warm_up = budget.warm_up_sweeps(lattice)

    def cold_start(self, nodes: Sequence[Tensor], probabilities: NDArray[np.float64]) -> WarmUp:
        spins = self._chains.start(probabilities)
        return WarmUp(0, self._chains.sector, nodes, spins, np.zeros(len(spins), bool))

    def warming(self, last: WarmUp) -> Iterator[WarmUp]:
        """The sweeps of the warm-up that follow `last`."""
        layer = self._layer(last.nodes)
        for sweep in range(last.sweep + 1, self._warm_up + 1):
            spins, changes = self._chains.advanced(layer, last.spins, sweep)
            last = last._replace(sweep=sweep, spins=spins, active=last.active | (changes > 0))
            yield last

    def first_point(self, warm: WarmUp) -> Point:
        samples = self._samples(warm.nodes, warm.spins, 0)
        require_amplitudes(samples.mismatch, self._chains.sector, self._plan.sampling.chi)
        require_movement(warm.active, _REMEDY)
        return self._point(warm.nodes, samples, self._estimate(samples), 0)

    def point(
        self,
        nodes: Sequence[Tensor],
        spins: NDArray[np.int8],
        sweep: int,
        ceiling: float,
    ) -> Point | None:
        """None if the amplitudes are lost, or the energy lies above `ceiling`."""
        samples = self._samples(nodes, spins, sweep)
        if np.isfinite(samples.energies).mean() < 0.5:
            return None
        estimate = self._estimate(samples)
        if not (isfinite(estimate.error) and estimate.steady_energy <= ceiling):
            return None
        return self._point(nodes, samples, estimate, sweep)

    def _layer(self, nodes: Sequence[Tensor]) -> SingleLayer:
        return SingleLayer(self._lattice, nodes, self._plan.sampling.chi, self._plan.sampling.dtype)

    def _samples(self, nodes: Sequence[Tensor], spins: NDArray[np.int8], sweep: int) -> Samples:
        return draw_samples(
            self._chains, self._layer(nodes), self._estimators, spins, self._warm_up + 1 + sweep
        )

    def _estimate(self, samples: Samples) -> Estimate:
        usable = np.isfinite(samples.energies)
        plain, steady = samples.energies[usable].real, _clipped(samples.energies[usable]).real
        root = max(len(plain) - 1, 1) ** 0.5
        unit = self._estimators.unit
        errors = [(energies / unit).std() * unit / root for energies in (plain, steady)]
        figures = (plain.mean(), errors[0], steady.mean(), errors[1])
        acceptance = samples.changes.mean() / len(self._lattice.bonds)
        return Estimate(*map(float, (*figures, acceptance, samples.mismatch.mean())))

    def _point(
        self,
        nodes: Sequence[Tensor],
        samples: Samples,
        estimate: Estimate,
        sweep: int,
    ) -> Point:
        usable, chains = np.isfinite(samples.energies), self._chains
        jacobian = Jacobian(
            samples.derivatives,
            samples.spins,
            usable,
            chains.own,
            self._model.dimension,
            chains.ranks,
        )
        residuals = np.zeros_like(samples.energies)
        steady = _clipped(samples.energies[usable])
        residuals[usable] = (steady - steady.mean()) / self._model.energy_scale
        residuals *= jacobian.roots
        if self._plan.optimizer == "sr":
            direction = reconfigured(jacobian, residuals)
        else:
            seed = np.random.default_rng((*self._plan.seed, sweep + 1))
            direction = random_signs(jacobian, residuals, nodes, seed)
        return Point(nodes, samples.spins, estimate, direction)


def draw_samples(
    chains: Chains, layer: SingleLayer, estimators: Estimators, spins: NDArray[np.int8], sweep: int
) -> Samples:
    def visit(moved: Moved) -> Samples:
        tables = amplitude_tables(moved.batch, estimators.pairs, derivatives=True, left=moved.left)
        energies = estimators.energies(tables.values, moved.spins)
        noise = estimators.are_noise(tables.values, moved.spins, layer.rounding)
        mismatch = np.maximum(tables.mismatch, noise)
        return Samples(moved.spins, energies, moved.changes, mismatch, tables.derivatives)

    found, derivatives = chains.swept(layer, spins, sweep, visit), []
    for node in layer.nodes:
        # A rank may have no chains. Popping frees each site's pieces once they are joined.
        legs = {CHAIN: 0, "element": node.size // node.dim("phys")}
        none = zeros(legs, dtype=node.dtype, device=node.device)
        derivatives.append(concatenate([none, *(f.derivatives.pop(0) for f in found)], CHAIN))
    return Samples(
        chains.of_all([f.spins for f in found]),
        chains.of_all([f.energies for f in found]),
        chains.of_all([f.changes for f in found]),
        chains.of_all([f.mismatch for f in found]),
        derivatives,
    )


def _clipped(energies: NDArray[Any]) -> NDArray[Any]:
    """A chain near a zero of the amplitude has a huge local energy, which would swamp the rest."""
    centre = np.median(energies.real)
    distances = np.abs(energies - centre)
    limit = _OUTLIER * distances.mean() + np.finfo(float).tiny
    return np.asarray(centre + (energies - centre) * (limit / np.maximum(distances, limit)))
