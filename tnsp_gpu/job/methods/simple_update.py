"""A `simple_update` step on a PEPS or PESS."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from tnsp_gpu.api.measuring import Measuring
from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.job.input.schema import Evolution, Measure, SimpleUpdate
from tnsp_gpu.job.methods import base
from tnsp_gpu.job.methods.base import Advance, PlannedStep, Resume, Setting
from tnsp_gpu.job.records import Record
from tnsp_gpu.mps.tebd import TEBDSweep
from tnsp_gpu.networks import Cost, TooLargeError
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.peps.update.forecast import held_bytes, update_cost
from tnsp_gpu.peps.update.simple import Sweep, simple_update
from tnsp_gpu.physics import Model

_LOCAL = Measure("local", sweeps=3, tolerance=1e-4)  # the update leaves its weights nearly settled


def plan(table: SimpleUpdate, setting: Setting) -> PlannedStep:
    problem, before = setting.problem, setting.before
    after = before.grown(table.bond_dim or 1)
    widest = problem.shape(before.grown(max(before.bond_dim, after.bond_dim)))
    flops, peak = update_cost(widest, problem.model, table.order, setting.device)
    peak += problem.shape(before).state_bytes
    title, sweeps = f"simple update at D = {after.bond_dim}", most_sweeps(table)
    base.require_room(title, peak, setting)
    cost, local = Cost(flops * sweeps, peak), None
    if table.tau is not None and after.sector is None:
        # The last sweep is still held for a checkpoint, with its state and the step's start.
        held = held_bytes(problem.shape(after)) + problem.shape(before).state_bytes
        with suppress(TooLargeError):
            local = setting._replace(memory=setting.memory - held).measuring(after, _LOCAL)
            cost = Cost(cost.flops + local.cost.flops, max(peak, local.cost.peak_bytes + held))
    return PlannedStep(
        table,
        title,
        cost,
        after,
        partial(_work, table, problem.model, local),
        sweeps if table.tolerance is None else None,
        kept_bytes=base.history_bytes(sweeps),
    )


def most_sweeps(table: Evolution) -> int:
    return (table.sweeps or 1) * len(base.listed(table.dt if table.tau is None else table.tau))


def evolution_row(table: Evolution, sweep: Sweep | TEBDSweep) -> Record:
    return {
        "dt" if table.tau is None else "tau": sweep.step,
        "time": sweep.time,
        "change": sweep.change,
        "discarded": sweep.discarded,
    }


def _work(
    table: SimpleUpdate,
    model: Model,
    local: Measuring | None,
    state: NetworkState,
    _: Ranks,
    resume: Resume | None,
) -> Iterator[Advance]:
    def conclude(end: NetworkState) -> Record:
        return {} if local is None else {"local_energy_per_site": local.of(end).energy_per_site}

    sweeps = simple_update(
        state,
        model,
        tau=table.tau,
        dt=table.dt,
        sweeps=table.sweeps or 1,
        bond_dim=table.bond_dim,
        order=table.order,
        tolerance=table.tolerance,
        resume=resume and resume.snapshot,
    )
    row = partial(evolution_row, table)
    return base.followed(sweeps, row, state, resume and resume.record, conclude)
