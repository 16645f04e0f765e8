"""Running one step, and writing down what it found."""

from typing import Any

from tnsp_gpu.job.planning import planned_sweeps
from tnsp_gpu.job.progress import Progress
from tnsp_gpu.job.schema import SimpleUpdate
from tnsp_gpu.networks import Measurement
from tnsp_gpu.peps import simple_update
from tnsp_gpu.peps.measuring import MeasurementPlan, measurements
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Lattice, Model

Record = dict[str, Any]

MEASUREMENT_KEYS = (
    "energy_per_site",
    "energy",
    "energy_error",
    "contraction",
    "estimate",
    "chi",
    "observables",
    "correlations",
    "correlation_length",
)
_COMPONENTS = ("Sx", "Sy", "Sz")


def run_update(
    state: NetworkState, model: Model, step: SimpleUpdate, title: str, progress: Progress
) -> tuple[NetworkState, Record]:
    sweeps = simple_update(
        state,
        model,
        tau=step.tau,
        dt=step.dt,
        sweeps=step.sweeps or 1,
        bond_dim=step.bond_dim,
        order=step.order,
        tolerance=step.tolerance,
    )
    key = "dt" if step.tau is None else "tau"
    history = []
    progress.begin(title, planned_sweeps(step) if step.tolerance is None else None)
    for sweep in sweeps:
        history.append(
            {
                key: sweep.step,
                "time": sweep.time,
                "change": sweep.change,
                "discarded": sweep.discarded,
            }
        )
        progress.advance(f"{key} {sweep.step:g}, change {sweep.change:.1e}")
    state = sweep.state
    return state, {
        "sweeps": len(history),
        "converged": sweep.converged,
        "bond_dim": state.bond_dim,
        "history": history,
    }


def run_measurement(
    state: NetworkState, model: Model, plan: MeasurementPlan, title: str, progress: Progress
) -> Record:
    """The history has one entry for each value of χ."""
    history: list[Record] = []
    sweeps = 0
    progress.begin(title, None)
    for record in measurements(state, model, plan):
        if isinstance(record, Measurement):
            last = record
            history.append(
                {
                    "chi": last.chi,
                    "energy_per_site": last.energy_per_site,
                    "correlation_length": last.correlation_length,
                    "sweeps": sweeps,
                    "converged": last.converged,
                }
            )
            sweeps = 0
        else:
            sweeps += 1
            known = (("chi {}", record.chi), ("change {:.1e}", record.change))
            progress.advance(
                ", ".join(text.format(value) for text, value in known if value is not None)
            )
    return {
        "sweeps": sum(entry["sweeps"] for entry in history),
        "converged": all(entry["converged"] for entry in history),
        "history": history,
        "energy_per_site": last.energy_per_site,
        "energy": last.energy,
        "energy_error": None,
        "contraction": last.contraction,
        "estimate": last.is_estimate,
        "chi": last.chi,
        "observables": {name: last.expectation(name) for name in _COMPONENTS},
        "correlations": _correlations(last, state.lattice, plan.request.distance),
        "correlation_length": last.correlation_length,
    }


def _correlations(measurement: Measurement, lattice: Lattice, distance: int) -> Record | None:
    if not distance:
        return None
    line = lattice.line(distance)
    return {
        "origin": line[0].first,
        "sites": [pair.second for pair in line],
        "distance": list(range(1, distance + 1)),
        **{name * 2: measurement.correlation(name, name) for name in _COMPONENTS},
    }
