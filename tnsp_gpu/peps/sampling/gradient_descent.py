"""Lowering a state's energy along its sampled gradient."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend import get_backend
from tnsp_gpu.backend.ranks import ALONE, Ranks
from tnsp_gpu.networks import Snapshot
from tnsp_gpu.networks.forecast import allowance
from tnsp_gpu.peps.sampling.budget import Resources, require_samplable
from tnsp_gpu.peps.sampling.chains import TRUSTED_MISMATCH
from tnsp_gpu.peps.sampling.gradient_plan import (
    DEFAULT_SAMPLES,
    DEFAULT_SWEEPS,
    GradientPlan,
    plan_gradient,
)
from tnsp_gpu.peps.sampling.jacobian import unflattened
from tnsp_gpu.peps.sampling.optimisers import DEFAULT_RATES
from tnsp_gpu.peps.sampling.sampler import Estimate, Point, Sampler, WarmUp
from tnsp_gpu.peps.sampling.start import prepared
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.peps.state import PEPS
from tnsp_gpu.peps.update.simple import simple_update
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.tensor import Tensor, normalise, resized
from tnsp_gpu.tensor.dtypes import complex_dtype

_NOISE = 0.05  # on new parts of a bond, relative to a tensor's typical element
_LARGEST_CHANGE = 0.1  # of any tensor in one step of reconfiguration
_SETBACK = 8.0  # error bars by which a step may raise the energy
_RECOVERY = 1.05


class _OptimiserState(NamedTuple):
    sweep: int
    sector: float | None
    lowest: float
    """The lowest steady energy, with one error bar added, since the last setback."""
    caution: float
    """A factor on the rate. A setback halves it, or brings a larger rate down to the default."""
    setbacks: int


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
    """False if χ is too small to trust the amplitudes, or if most steps were undone."""
    _lattice: Lattice = field(repr=False)
    _point: Point = field(repr=False)
    _optimiser: _OptimiserState = field(repr=False)

    @cached_property
    def state(self) -> PEPS:
        state = PEPS._from_tensors(self._lattice, self._point.nodes)
        return replace(state, sector=self._optimiser.sector)

    def snapshot(self) -> Snapshot:
        nodes, spins, estimate, direction = self._point
        return Snapshot(
            {"course": self._optimiser._asdict(), "estimate": estimate._asdict()},
            {"nodes": nodes, "spins": [Tensor(spins.astype(np.int32))], "direction": [direction]},
        )


def gradient(
    state: PEPS,
    model: Model,
    *,
    sweeps: int = DEFAULT_SWEEPS,
    samples: int = DEFAULT_SAMPLES,
    chi: int | None = None,
    rate: float | None = None,
    optimizer: str = "sr",
    bond_dim: int | None = None,
    sector: float | None = None,
    seed: int = 0,
    memory_limit: int | str | None = None,
    resume: Snapshot | None = None,
) -> Iterator[GradientSweep]:
    """Update the tensors `sweeps` times, each from `samples` samples, and yield a record each time.

    `optimizer` is "sr" for stochastic reconfiguration, or "sign". The `rate` falls to 0 over the
    last part of the run. Bonds grow to `bond_dim`. If the model conserves Sz, the result is
    projected on `sector`, by default the likeliest. With the same arguments and a record's
    `snapshot()` as `resume`, it yields the records that followed that one.
    """
    state._require_spin(model)
    require_samplable(state.ansatz, state.lattice)
    if not model.is_real:
        state = state.astype(complex_dtype(state.dtype))
    backend = get_backend(state.device)
    plan = plan_gradient(
        StateShape.of(state),
        model,
        Resources.of(backend, allowance(backend, memory_limit), ALONE),
        bond_dim=state.bond_dim if bond_dim is None else bond_dim,
        sweeps=sweeps,
        samples=samples,
        chi=chi,
        rate=rate,
        optimizer=optimizer,
        sector=sector,
        seed=(seed,),
    )
    return descend(state, model, plan, ALONE, resume)


def warming_up(
    state: PEPS, model: Model, plan: GradientPlan, ranks: Ranks, resume: Snapshot | None = None
) -> Iterator[WarmUp]:
    """What is left of the sweeps before the first step. `descend` resumes from any of them."""
    if resume is None:
        state, probabilities = _start(state, model, plan)
        sampler = Sampler(state.lattice, model, plan, state.sector, ranks)
        yield from sampler.warming(sampler.cold_start(state.nodes, probabilities))
    elif "warm_up" in resume.values:
        last = WarmUp.restored(resume, state.device)
        yield from Sampler(state.lattice, model, plan, last.sector, ranks).warming(last)


def descend(
    state: PEPS, model: Model, plan: GradientPlan, ranks: Ranks, resume: Snapshot | None = None
) -> Iterator[GradientSweep]:
    """Step, sample the new state, and keep it unless it is clearly worse."""
    lattice = state.lattice
    for warm in warming_up(state, model, plan, ranks, resume):
        resume = warm.snapshot()
    assert resume is not None
    if "warm_up" in resume.values:
        warm = WarmUp.restored(resume, state.device)
        sampler = Sampler(lattice, model, plan, warm.sector, ranks)
        point = sampler.first_point(warm)
        optimiser = _OptimiserState(0, warm.sector, _upper(point.estimate), 1.0, 0)
    else:
        optimiser, tensors = (
            _OptimiserState(**resume.values["course"]),
            resume.to(state.device).tensors,
        )
        sampler = Sampler(lattice, model, plan, optimiser.sector, ranks)
        estimate = Estimate(**resume.values["estimate"])
        point = Point(
            tensors["nodes"], tensors["spins"][0].numpy(), estimate, *tensors["direction"]
        )

    for sweep in range(optimiser.sweep + 1, plan.sweeps + 1):
        rate = plan.rate * optimiser.caution * _decay((sweep - 1) / plan.sweeps)
        margin = _SETBACK * point.estimate.steady_error + 1e-6 * abs(optimiser.lowest)
        nodes = _stepped(point, rate, plan.optimizer)
        reached = sampler.point(nodes, point.spins, sweep, optimiser.lowest + margin)
        if reached is None:
            # Fresh samples, in case the old ones were what misled the step.
            point = sampler.point(point.nodes, point.spins, sweep, inf) or point
            caution = min(optimiser.caution / 2, DEFAULT_RATES[plan.optimizer] / plan.rate)
            lowest, setbacks = _upper(point.estimate), optimiser.setbacks + 1
        else:
            point, lowest = reached, min(optimiser.lowest, _upper(reached.estimate))
            caution, setbacks = min(optimiser.caution * _RECOVERY, 1), optimiser.setbacks
        optimiser = _OptimiserState(sweep, optimiser.sector, lowest, caution, setbacks)
        estimate = point.estimate
        yield GradientSweep(
            estimate.energy / lattice.site_count,
            estimate.error / lattice.site_count,
            estimate.acceptance,
            estimate.amplitude_error,
            rate,
            reached is None,
            estimate.amplitude_error < TRUSTED_MISMATCH and 2 * setbacks <= sweep,
            lattice,
            point,
            optimiser,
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
        sizes = {end.leg: max(plan.bond_dim, node.dim(end.leg)) for end in ends}
        nodes.append(resized(node, sizes, _NOISE / node.size**0.5, generator))
    return replace(PEPS._from_tensors(state.lattice, nodes), sector=state.sector), probabilities


def _upper(estimate: Estimate) -> float:
    return estimate.steady_energy + estimate.steady_error


def _decay(progress: float) -> float:
    """The full rate finds the valley, and a falling one averages the noise out."""
    return min(1.0, (1 - progress) / 0.6)


def _stepped(point: Point, rate: float, optimizer: str) -> list[Tensor]:
    changes = unflattened(point.direction.astype(point.nodes[0].dtype), point.nodes)
    if optimizer == "sr":
        rate /= max(rate * max(change.norm() for change in changes) / _LARGEST_CHANGE, 1)
    moved = (node - change * rate for node, change in zip(point.nodes, changes, strict=True))
    return [normalise(node)[0].contiguous() for node in moved]
