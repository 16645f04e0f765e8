"""The steps on a matrix product state: `dmrg`, `tebd` and `thermal`. Each measures its result."""

from collections.abc import Iterator
from functools import partial

from tnsp_gpu.api.measuring import line_bytes
from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.job.input.schema import Dmrg, SimpleUpdate, Step, Tebd, Thermal
from tnsp_gpu.job.methods import base
from tnsp_gpu.job.methods.base import Advance, PlannedStep, Resume, Setting, Work
from tnsp_gpu.job.methods.simple_update import evolution_row, most_sweeps
from tnsp_gpu.job.problem.definition import StateSummary
from tnsp_gpu.job.records import COMPONENTS, Record, measurement_record
from tnsp_gpu.mps import PurifiedMPS
from tnsp_gpu.mps.dmrg import DMRGSweep, dmrg
from tnsp_gpu.mps.forecast import cost
from tnsp_gpu.mps.measuring import measure
from tnsp_gpu.mps.state import LineState
from tnsp_gpu.mps.tebd import TEBDSweep, ThermalSweep, tebd, thermal
from tnsp_gpu.mps.tebd.driver import cooling_steps
from tnsp_gpu.networks import Cost
from tnsp_gpu.physics import Model


def plan_dmrg(table: Dmrg, setting: Setting) -> PlannedStep:
    sizes = base.listed(table.bond_dim)
    work = partial(_dmrg, table, setting.problem.model, setting.problem.job.state.seed)
    sweeps = table.sweeps * len(sizes)
    return _planned(table, "dmrg", setting, setting.before.grown(max(sizes)), work, sweeps)


def plan_tebd(table: SimpleUpdate | Tebd, setting: Setting) -> PlannedStep:
    after, model = setting.before.grown(table.bond_dim or 1), setting.problem.model
    return _planned(table, "tebd", setting, after, partial(_tebd, table, model), most_sweeps(table))


def plan_thermal(table: Thermal, setting: Setting) -> PlannedStep:
    after = StateSummary(PurifiedMPS.ansatz, table.bond_dim or 1)
    work = partial(_thermal, table, setting.problem.model)
    return _planned(
        table, "thermal", setting, after, work, cooling_steps(table.beta, table.tau or 1)
    )


def _planned(
    table: Step, method: str, setting: Setting, after: StateSummary, work: Work, sweeps: int
) -> PlannedStep:
    problem, before = setting.problem, setting.before
    subject, dtype = (after.ansatz, problem.lattice, problem.model), problem.dtype
    widest = max(after.bond_dim, before.bond_dim if before.ansatz == after.ansatz else 1)
    sweep = cost(method, *subject, widest, dtype, setting.device, after.by_columns)
    measuring = cost("measure", *subject, after.bond_dim, dtype, setting.device, after.by_columns)
    # While the result is measured, the last sweep is still held for a checkpoint.
    peak = max(sweep.peak_bytes, measuring.peak_bytes + 2 * line_bytes(*subject, widest, dtype))
    peak += line_bytes(before.ansatz, *subject[1:], before.bond_dim, dtype)
    is_series = getattr(table, "dt", None) is not None
    kept = base.history_bytes(sweeps, 3 * problem.lattice.site_count * is_series)
    title = f"{method} at D = {after.bond_dim}"
    base.require_room(title, peak, setting)
    return PlannedStep(
        table,
        title,
        Cost(sweep.flops * sweeps + measuring.flops, peak),
        after,
        work,
        sweeps if method != "dmrg" and getattr(table, "tolerance", None) is None else None,
        "exact",
        kept_bytes=kept,
    )


def _dmrg(
    table: Dmrg,
    model: Model,
    seed: int,
    state: LineState,
    _: Ranks,
    resume: Resume | None,
) -> Iterator[Advance]:
    def row(sweep: DMRGSweep) -> Record:
        keys = ("bond_dim", "energy_per_site", "change", "discarded")
        return {key: getattr(sweep, key) for key in keys}

    sweeps = dmrg(
        state,
        model,
        bond_dim=table.bond_dim,
        sweeps=table.sweeps,
        tolerance=table.tolerance,
        seed=seed,
        resume=resume and resume.snapshot,
    )
    return base.followed(sweeps, row, state, resume and resume.record, partial(_measured, model))


def _tebd(
    table: SimpleUpdate | Tebd, model: Model, state: LineState, _: Ranks, resume: Resume | None
) -> Iterator[Advance]:
    def row(sweep: TEBDSweep) -> Record:
        found = evolution_row(table, sweep) | {"total_discarded": sweep.total_discarded}
        if table.dt is not None:
            values = sweep.observables()
            found["energy_per_site"], found["entropy"] = values.energy_per_site, values.entropy
            found["observables"] = {name: getattr(values, name) for name in COMPONENTS}
        return found

    sweeps = tebd(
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
    return base.followed(sweeps, row, state, resume and resume.record, partial(_measured, model))


def _thermal(
    table: Thermal, model: Model, state: LineState, _: Ranks, resume: Resume | None
) -> Iterator[Advance]:
    def row(sweep: ThermalSweep) -> Record:
        return {
            "beta": sweep.beta,
            "energy_per_site": sweep.observables().energy_per_site,
            "free_energy_per_site": sweep.free_energy_per_site,
            "discarded": sweep.discarded,
        }

    assert table.tau is not None
    start = PurifiedMPS.infinite_temperature(
        state.lattice, model.dimension, dtype=state.dtype, device=state.device
    )
    sweeps = thermal(
        start,
        model,
        beta=table.beta,
        tau=table.tau,
        bond_dim=table.bond_dim or 1,
        order=table.order,
        resume=resume and resume.snapshot,
    )
    return base.followed(sweeps, row, state, resume and resume.record, partial(_measured, model))


def _measured(model: Model, state: LineState) -> Record:
    found = measure(state, model)
    return measurement_record(found, state.lattice, 0) | {"converged": found.converged}
