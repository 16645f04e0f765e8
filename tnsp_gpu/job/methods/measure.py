"""A `measure` step."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from msgspec import structs

from tnsp_gpu.api.measuring import Measuring
from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.job.input.schema import Measure
from tnsp_gpu.job.methods import base
from tnsp_gpu.job.methods.base import Advance, PlannedStep, Resume, Setting
from tnsp_gpu.job.records import Record, measurement_record
from tnsp_gpu.networks import Measurement, State
from tnsp_gpu.peps.sampling import SampledMeasurement

_ROW_KEYS = (
    "chi",
    "energy_per_site",
    "energy_error",
    "correlation_length",
    "correlation_length_columns",
    "converged",
)


def plan(table: Measure, setting: Setting) -> PlannedStep:
    problem, before, model = setting.problem, setting.before, setting.problem.model
    sampled = before.sampled(table.sector, problem.lattice, model)
    measuring = setting.measuring(before, table)
    chis, is_sampled = measuring.chis, measuring.contraction == "monte_carlo"
    title = f"measure by {measuring.contraction}"
    if chis:
        title += f" at chi = {', '.join(map(str, chis))}"
        table = structs.replace(table, chi=table.chi or chis[0])
    return PlannedStep(
        table,
        title,
        measuring.cost,
        sampled if is_sampled else before,
        partial(_work, measuring, table.distance),
        measuring.sweeps,
        measuring.contraction,
        is_shared=is_sampled,
    )


def _work(
    measuring: Measuring, distance: int, state: State, ranks: Ranks, resume: Resume | None
) -> Iterator[Advance]:
    """The history has one row for each value of χ."""
    sweeps, rows = (resume.record["sweeps"], resume.record["history"]) if resume else (0, [])
    records = measuring.records(state, ranks, resume and resume.snapshot)
    del resume
    for found in records:
        if isinstance(found, Measurement):
            last, own = found, sweeps - sum(row["sweeps"] for row in rows)
            rows = [*rows, {key: getattr(found, key) for key in _ROW_KEYS} | {"sweeps": own}]
        else:
            sweeps += 1
            shown = {key: getattr(found, key, None) for key in ("chi", "change", "energy_per_site")}
            yield Advance(
                base.status_of(shown), None, partial(_record, sweeps, rows), found.snapshot
            )
    record = _record(sweeps, rows) | measurement_record(last, state.lattice, distance)
    if isinstance(last, SampledMeasurement) and last.sector != state.sector:
        projected = replace(state, sector=last.sector)
        yield Advance("", lambda: projected, lambda: record, None)
    else:
        yield Advance("", None, lambda: record, None)


def _record(sweeps: int, rows: list[Record]) -> Record:
    return {"sweeps": sweeps, "converged": all(row["converged"] for row in rows), "history": rows}
