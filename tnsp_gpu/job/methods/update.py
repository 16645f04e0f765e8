"""A `simple_update` step on a PEPS or PESS."""

from collections.abc import Iterator
from functools import partial

from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.job.methods import base
from tnsp_gpu.job.methods.base import Advance, PlannedStep, Resume, Setting
from tnsp_gpu.job.records import Record
from tnsp_gpu.job.schema import Evolution, SimpleUpdate
from tnsp_gpu.mps import TEBDSweep
from tnsp_gpu.networks import Cost
from tnsp_gpu.peps.evolution import Sweep, simple_update, update_cost
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Model


def plan(table: SimpleUpdate, setting: Setting) -> PlannedStep:
    problem, before = setting.problem, setting.before
    after = before.grown(table.bond_dim or 1)
    widest = problem.shape(before.grown(max(before.bond_dim, after.bond_dim)))
    flops, peak = update_cost(widest, problem.model, table.order)
    peak += problem.shape(before).state_bytes
    title, sweeps = f"simple update at D = {after.bond_dim}", most_sweeps(table)
    base.require_room(title, peak, setting)
    return PlannedStep(
        table,
        title,
        Cost(flops * sweeps, peak),
        after,
        partial(_work, table, problem.model),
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
    table: SimpleUpdate, model: Model, state: NetworkState, _: Ranks, resume: Resume | None
) -> Iterator[Advance]:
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
    return base.followed(sweeps, partial(evolution_row, table), state, resume and resume.record)
