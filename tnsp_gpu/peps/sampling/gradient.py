"""Lowering a state's energy along its sampled gradient."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf, isfinite
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.networks import Cost, Snapshot
from tnsp_gpu.peps.cost import StateShape
from tnsp_gpu.peps.evolution import simple_update, update_cost
from tnsp_gpu.peps.sampling import budget
from tnsp_gpu.peps.sampling.chains import (
    BLOCK,
    TRUSTED_MISMATCH,
    Chains,
    require_amplitudes,
    require_movement,
)
from tnsp_gpu.peps.sampling.estimators import Estimators, sampled_pairs
from tnsp_gpu.peps.sampling.jacobian import BLOCK_WIDTH, Jacobian, unflattened
from tnsp_gpu.peps.sampling.optimisers import DEFAULT_RATES, random_signs, reconfigured
from tnsp_gpu.peps.sampling.reading import read
from tnsp_gpu.peps.sampling.sheet import CHAIN, Sheet
from tnsp_gpu.peps.sampling.start import prepared
from tnsp_gpu.peps.state import PEPS
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.spelling import choose
from tnsp_gpu.tensor import Tensor, concatenate, zeros

DEFAULT_SWEEPS, DEFAULT_SAMPLES = 200, 1024

_CHI_FACTOR = 2
_NOISE = 0.05  # on new parts of a bond, relative to a tensor's typical element
_LARGEST_CHANGE = 0.1  # of any tensor in one step of reconfiguration
_OUTLIER = 10.0  # mean deviations, at which a local energy is cut off in the gradient
_SETBACK = 8.0  # error bars by which a step may raise the energy
_RECOVERY = 1.05


class GradientPlan(NamedTuple):
    sampling: budget.SamplingPlan
    bond_dim: int
    sweeps: int
    optimizer: str
    rate: float
    sector: float | None
    seed: tuple[int, ...]
    cost: Cost


class _Estimate(NamedTuple):
    """What one set of samples says about a state. Energies are totals."""

    energy: float
    error: float
    steady_energy: float
    """With outliers cut off, like `steady_error`."""
    steady_error: float
    acceptance: float
    amplitude_error: float


class _Point(NamedTuple):
    """A state that has been sampled, and the step to take from it."""

    nodes: Sequence[Tensor]
    spins: NDArray[np.int8]
    estimate: _Estimate
    direction: Tensor


class _Course(NamedTuple):
    sweep: int
    sector: float | None
    lowest: float
    """The lowest steady energy, with one error bar added, since the last setback."""
    caution: float
    """A factor on the rate, which a setback halves."""


@dataclass(frozen=True)
class GradientSweep:
    """The record of one update of the parameters. The figures are those of `state`."""

    energy_per_site: float
    energy_error: float
    acceptance: float
    amplitude_error: float
    """The mean relative difference between an amplitude contracted by rows and by columns."""
    rate: float
    undone: bool
    """True if the step raised the energy far beyond its noise, and was taken back."""
    converged: bool
    """False if χ is too small to trust the amplitudes."""
    _lattice: Lattice = field(repr=False)
    _point: _Point = field(repr=False)
    _course: _Course = field(repr=False)

    @cached_property
    def state(self) -> PEPS:
        state = PEPS.from_arrays(self._lattice, (node.data for node in self._point.nodes))
        return replace(state, sector=self._course.sector)

    def snapshot(self) -> Snapshot:
        nodes, spins, estimate, direction = self._point
        return Snapshot(
            {"course": self._course._asdict(), "estimate": estimate._asdict()},
            {"nodes": nodes, "spins": [Tensor(spins.astype(np.int32))], "direction": [direction]},
        )


def plan_gradient(
    shape: StateShape,
    model: Model,
    room: budget.Room,
    *,
    sweeps: int,
    samples: int,
    chi: int | None,
    rate: float | None,
    optimizer: str,
    sector: float | None,
    seed: tuple[int, ...],
) -> GradientPlan:
    """`shape` is that of the state once it has grown. Each sample has a chain of its own."""
    optimizer = choose(optimizer, DEFAULT_RATES, "optimizer")
    if min(sweeps, samples, 1 if chi is None else chi) < 1:
        raise ValueError("sweeps, samples and chi must be at least 1")
    if rate is not None and not 0 < rate < inf:
        raise ValueError(f"rate must be above 0, not {rate}")
    if shape.sector is not None and not model.conserves_sz:
        raise ValueError(
            "the state is projected on a total Sz, which this model does not conserve; "
            "start from a state without a sector"
        )
    chains = max(-(-samples // BLOCK), 2) * BLOCK
    chi = chi or budget.default_chi(shape, _CHI_FACTOR)
    itemsize, elements = budget.sampling_dtype(shape, chi).itemsize, budget.site_elements(shape)
    parameters = sum(elements) * shape.phys_dim
    held = budget.own_chains(chains, room) * (sum(elements) + 2 * max(elements)) * itemsize
    held += 8 * shape.state_bytes
    solving = 0
    if optimizer == "sr":
        side, other = sorted((chains, parameters))
        block = side * min(max(BLOCK_WIDTH, max(elements) * shape.phys_dim), other) * itemsize
        square = side**2 * shape.in_double_precision().itemsize
        held += max(3 * square, 3 * side**2 * itemsize + 3 * block)
        solving = side**2 * (other + side) * shape.flops_per_product // 2
    pairs = len(sampled_pairs(shape.lattice, model, 0))
    advice = 'Lower samples, chi or bond_dim, use optimizer = "sign", or allow more memory.'
    sampling = budget.plan_sampling(shape, chi, chains, pairs, room, held, advice)
    passes = sweeps + 1 + budget.warm_up_sweeps(shape.lattice) // 2
    cost = Cost(
        passes * chains * sampling.cost.flops + sweeps * solving,
        max(sampling.cost.peak_bytes, update_cost(shape, model, 2).peak_bytes),
    )
    rate = rate or DEFAULT_RATES[optimizer]
    return GradientPlan(sampling, shape.bond_dim, sweeps, optimizer, rate, sector, seed, cost)


def descend(
    state: PEPS, model: Model, plan: GradientPlan, ranks: Ranks, resume: Snapshot | None = None
) -> Iterator[GradientSweep]:
    """Step, sample the new state, and keep it unless it is clearly worse."""
    lattice = state.lattice
    if resume is None:
        state, probabilities = _start(state, model, plan)
        sampler = _Sampler(lattice, model, plan, state.sector, ranks)
        point = sampler.first_point(state.nodes, probabilities)
        course = _Course(0, state.sector, _upper(point.estimate), 1.0)
    else:
        course, tensors = _Course(**resume.values["course"]), resume.tensors
        sampler = _Sampler(lattice, model, plan, course.sector, ranks)
        estimate = _Estimate(**resume.values["estimate"])
        point = _Point(
            tensors["nodes"], tensors["spins"][0].numpy(), estimate, *tensors["direction"]
        )

    for sweep in range(course.sweep + 1, plan.sweeps + 1):
        rate = plan.rate * course.caution * _decay((sweep - 1) / plan.sweeps)
        margin = _SETBACK * point.estimate.steady_error + 1e-6 * abs(course.lowest)
        nodes = _stepped(point, rate, plan.optimizer)
        reached = sampler.point(nodes, point.spins, sweep, point.direction, course.lowest + margin)
        if reached is None:
            # Fresh samples, in case the old ones were what misled the step.
            point = sampler.point(point.nodes, point.spins, sweep, None, inf) or point
            course = _Course(sweep, course.sector, _upper(point.estimate), course.caution / 2)
        else:
            point, lowest = reached, min(course.lowest, _upper(reached.estimate))
            course = _Course(sweep, course.sector, lowest, min(course.caution * _RECOVERY, 1))
        estimate = point.estimate
        yield GradientSweep(
            estimate.energy / lattice.site_count,
            estimate.error / lattice.site_count,
            estimate.acceptance,
            estimate.amplitude_error,
            rate,
            reached is None,
            estimate.amplitude_error < TRUSTED_MISMATCH,
            lattice,
            point,
            course,
        )


def _start(state: PEPS, model: Model, plan: GradientPlan) -> tuple[PEPS, NDArray[np.float64]]:
    """Bonds grow by noise, which keeps what the state has learnt. A product state evolves first."""
    if state.bond_dim == 1:
        tau = 0.1 / model.energy_scale
        for size in range(2, plan.bond_dim + 1):
            sweeps = simple_update(state, model, tau=tau, sweeps=30, bond_dim=size)
            state = deque(sweeps, maxlen=1)[0].state.as_peps()
    state, probabilities = prepared(state, model, plan.sector)
    generator, nodes = np.random.default_rng(plan.seed), []
    for node, ends in zip(state.nodes, state.lattice.ends, strict=True):
        short = {end.leg: plan.bond_dim for end in ends if node.dim(end.leg) < plan.bond_dim}
        noise = _NOISE / node.size**0.5 if short else 0
        nodes.append(node.enlarge(short, noise=noise, seed=generator).data)
    return replace(PEPS.from_arrays(state.lattice, nodes), sector=state.sector), probabilities


def _upper(estimate: _Estimate) -> float:
    return estimate.steady_energy + estimate.steady_error


def _decay(progress: float) -> float:
    """The full rate finds the valley, and a falling one averages the noise out."""
    return min(1.0, (1 - progress) / 0.6)


def _stepped(point: _Point, rate: float, optimizer: str) -> list[Tensor]:
    changes = unflattened(point.direction.astype(point.nodes[0].dtype), point.nodes)
    if optimizer == "sr":
        rate /= max(rate * max(change.norm() for change in changes) / _LARGEST_CHANGE, 1)
    moved = (node - change * rate for node, change in zip(point.nodes, changes, strict=True))
    return [(node / node.norm()).contiguous() for node in moved]


class _Sampler:
    def __init__(
        self, lattice: Lattice, model: Model, plan: GradientPlan, sector: float | None, ranks: Ranks
    ) -> None:
        self._lattice, self._model, self._plan = lattice, model, plan
        self._chains = Chains(
            plan.sampling.chains, plan.sampling.batch_size, sector, plan.seed, ranks
        )
        self._estimators = Estimators(lattice, model, 0, sector is not None)
        self._warm_up = budget.warm_up_sweeps(lattice)

    def first_point(self, nodes: Sequence[Tensor], probabilities: NDArray[np.float64]) -> _Point:
        sheet, spins = self._sheet(nodes), self._chains.start(probabilities)
        changes = np.zeros(len(spins), int)
        for sweep in range(1, self._warm_up + 1):
            spins, changed = self._chains.advanced(sheet, spins, sweep)
            changes += changed
        samples = self._samples(nodes, spins, 0)
        require_amplitudes(samples.mismatch, self._chains.sector, sheet.chi)
        require_movement(changes, "Start from an entangled state, such as a simple update gives")
        return self._point(nodes, samples, self._estimate(samples), 0, None)

    def point(
        self,
        nodes: Sequence[Tensor],
        spins: NDArray[np.int8],
        sweep: int,
        previous: Tensor | None,
        ceiling: float,
    ) -> _Point | None:
        """None if the amplitudes are lost, or the energy lies above `ceiling`."""
        samples = self._samples(nodes, spins, sweep)
        if np.isfinite(samples.energies).mean() < 0.5:
            return None
        estimate = self._estimate(samples)
        if not (isfinite(estimate.error) and estimate.steady_energy <= ceiling):
            return None
        return self._point(nodes, samples, estimate, sweep, previous)

    def _sheet(self, nodes: Sequence[Tensor]) -> Sheet:
        return Sheet(self._lattice, nodes, self._plan.sampling.chi, self._plan.sampling.dtype)

    def _samples(self, nodes: Sequence[Tensor], spins: NDArray[np.int8], sweep: int) -> "Samples":
        return draw_samples(
            self._chains, self._sheet(nodes), self._estimators, spins, self._warm_up + 1 + sweep
        )

    def _estimate(self, samples: "Samples") -> _Estimate:
        usable = np.isfinite(samples.energies)
        plain, steady = samples.energies[usable].real, _clipped(samples.energies[usable]).real
        root = max(len(plain) - 1, 1) ** 0.5
        figures = (plain.mean(), plain.std() / root, steady.mean(), steady.std() / root)
        acceptance = samples.changes.mean() / len(self._lattice.bonds)
        return _Estimate(*map(float, (*figures, acceptance, samples.mismatch.mean())))

    def _point(
        self,
        nodes: Sequence[Tensor],
        samples: "Samples",
        estimate: _Estimate,
        sweep: int,
        previous: Tensor | None,
    ) -> _Point:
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
            direction = reconfigured(jacobian, residuals, previous)
        else:
            seed = np.random.default_rng((*self._plan.seed, sweep + 1))
            direction = random_signs(jacobian, residuals, nodes, seed)
        return _Point(nodes, samples.spins, estimate, direction)


class Samples(NamedTuple):
    """One for each chain. The derivatives are those of this rank's chains."""

    spins: NDArray[np.int8]
    energies: NDArray[Any]
    changes: NDArray[Any]
    mismatch: NDArray[Any]
    derivatives: list[Tensor]


def draw_samples(
    chains: Chains, sheet: Sheet, estimators: Estimators, spins: NDArray[np.int8], sweep: int
) -> Samples:
    columns: tuple[list[NDArray[Any]], ...] = ([], [], [], [])
    pieces = [
        [zeros({CHAIN: 0, "element": n.size // n.dim("phys")}, dtype=n.dtype, device=n.device)]
        for n in sheet.nodes
    ]
    for moved in chains.moved(sheet, spins, sweep):
        reading = read(moved.batch, estimators.pairs, derivatives=True, left=moved.left)
        energies = estimators.energies(reading.tables, moved.spins)
        found = (moved.spins, energies, moved.changes, reading.mismatch)
        for column, values in zip(columns, found, strict=True):
            column.append(values)
        for of_site in reversed(pieces):
            of_site.append(reading.derivatives.pop())
    derivatives = [concatenate(pieces.pop(0), CHAIN) for _ in sheet.nodes]
    all_spins, energies, changes, mismatch = map(chains.of_all, columns)
    return Samples(all_spins, energies, changes, mismatch, derivatives)


def _clipped(energies: NDArray[Any]) -> NDArray[Any]:
    """A chain near a zero of the amplitude has a huge local energy, which would swamp the rest."""
    centre = np.median(energies.real)
    distances = np.abs(energies - centre)
    limit = _OUTLIER * distances.mean() + np.finfo(float).tiny
    return np.asarray(centre + (energies - centre) * (limit / np.maximum(distances, limit)))
