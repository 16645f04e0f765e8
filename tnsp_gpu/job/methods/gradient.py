"""A `gradient` step, which ends by sampling the state that it has reached."""

from collections.abc import Iterator
from functools import partial
from typing import cast

from msgspec.structs import replace

from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.job.input.schema import Gradient
from tnsp_gpu.job.methods import base
from tnsp_gpu.job.methods.base import Advance, PlannedStep, Resume, Setting
from tnsp_gpu.job.records import Record, measurement_record
from tnsp_gpu.networks import Cost, Snapshot
from tnsp_gpu.networks.snapshot import marked
from tnsp_gpu.peps import PEPS
from tnsp_gpu.peps.sampling import GradientSweep, SampledMeasurement, SamplingError
from tnsp_gpu.peps.sampling.budget import require_samplable, warm_up_sweeps
from tnsp_gpu.peps.sampling.chains import TRUSTED_MISMATCH
from tnsp_gpu.peps.sampling.gradient_descent import descend, warming_up
from tnsp_gpu.peps.sampling.gradient_plan import GradientPlan, plan_gradient
from tnsp_gpu.peps.sampling.monte_carlo import (
    MonteCarloPlan,
    SamplingSweep,
    monte_carlo,
    plan_monte_carlo,
)
from tnsp_gpu.physics import Model

_CLOSING = "closing"  # marks a snapshot of the measurement at the end


def plan(table: Gradient, setting: Setting) -> PlannedStep:
    problem, before, model = setting.problem, setting.before, setting.problem.model
    require_samplable(before.ansatz, problem.lattice)
    after = before.sampled(table.sector, problem.lattice, model).grown(table.bond_dim or 1)
    held = 2 * problem.shape(after).state_bytes
    resources = setting.resources._replace(memory=setting.resources.memory - held)
    descent = plan_gradient(
        problem.shape(before),
        model,
        resources,
        bond_dim=table.bond_dim or 1,
        sweeps=table.sweeps,
        samples=table.samples,
        chi=table.chi,
        rate=table.rate,
        optimizer=table.optimizer,
        sector=table.sector,
        seed=setting.seed,
    )
    chi = descent.sampling.chi
    check = plan_monte_carlo(
        problem.shape(after),
        model,
        resources,
        samples=table.samples,
        chis=(chi,),
        distance=0,
        sector=None,
        seed=(*setting.seed, 0),
    )
    peak = max(descent.cost.peak_bytes, check.cost.peak_bytes) + held
    return PlannedStep(
        replace(table, chi=chi, rate=descent.rate),
        f"gradient at D = {after.bond_dim}, chi = {chi}",
        Cost(descent.cost.flops + check.cost.flops, peak),
        after,
        partial(_work, descent, check, model),
        warm_up_sweeps(problem.lattice) + table.sweeps + check.total_sweeps,
        "monte_carlo",
        is_shared=True,
        kept_bytes=base.history_bytes(table.sweeps),
    )


def _work(
    descent: GradientPlan,
    check: MonteCarloPlan,
    model: Model,
    state: PEPS,
    ranks: Ranks,
    resume: Resume | None,
) -> Iterator[Advance]:
    """The record counts the updates only, not the sweeps of sampling before and after them."""
    snapshot, record = resume or (None, {"sweeps": 0, "converged": True, "history": []})
    del resume
    if snapshot is None or _CLOSING not in snapshot.values:
        for warm in warming_up(state, model, descent, ranks, snapshot):
            yield Advance("warming up", None, record.copy, warm.snapshot)
            snapshot = warm.snapshot()
        sweeps = descend(state, model, descent, ranks, snapshot)
        for advance in base.followed(sweeps, _row, state, record):
            if advance.snapshot is not None:
                yield advance
        assert advance.state is not None
        state, record, snapshot = cast(PEPS, advance.state()), advance.record(), None
    yield from _closing(check, model, state, ranks, record, snapshot)


def _row(sweep: GradientSweep) -> Record:
    keys = ("energy_per_site", "energy_error", "acceptance", "rate", "undone")
    return {key: getattr(sweep, key) for key in keys}


def _closing(
    check: MonteCarloPlan,
    model: Model,
    state: PEPS,
    ranks: Ranks,
    record: Record,
    resume: Snapshot | None,
) -> Iterator[Advance]:
    """The measurement of the state that the descent has reached, as its `record` tells."""

    def end() -> PEPS:
        return state

    try:
        for found in monte_carlo(state, model, check, ranks, resume):
            if isinstance(found, SamplingSweep):
                yield Advance(
                    "measuring", end, record.copy, partial(marked, found.snapshot, _CLOSING, True)
                )
    except SamplingError as error:  # as when the descent has reached a single configuration
        closed: Record = {"converged": False, "cautions": [f"no energy was measured: {error}"]}
    else:
        assert isinstance(found, SampledMeasurement)
        closed = measurement_record(found, state.lattice, 0)
        closed["converged"] = record["converged"] and found.converged
        if not record["converged"]:
            closed["cautions"] += _descent_cautions(record["history"], found)
    yield Advance("", end, lambda: record | closed, None)


def _descent_cautions(history: list[Record], found: SampledMeasurement) -> list[str]:
    """Why a descent did not converge, unless the measurement has said so."""
    if 2 * sum(row["undone"] for row in history) > len(history):
        return ["most steps raised the energy and were undone; raise samples, or lower rate"]
    if found.amplitude_error < TRUSTED_MISMATCH:
        return [f"chi = {found.chi} left the last step's amplitudes uncertain; raise chi"]
    return []
