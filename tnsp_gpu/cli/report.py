"""What `tnsp run` prints: the summary of a result, or the plan of a dry run."""

from math import hypot
from pathlib import Path
from statistics import fmean
from typing import Any

import msgspec

from tnsp_gpu.job.planning import Plan
from tnsp_gpu.units import format_bytes, format_energy


def summary(plan: Plan, result: dict[str, Any], folder: Path) -> str:
    rows = (
        _measurement_rows(result)
        if result["contraction"]
        else [("energy", "not measured: the job has no measure step")]
    )
    for number, step in enumerate(result["steps"]):
        if not step["converged"]:
            rows.append(("NOT CONVERGED", f"step[{number}] ({step['method']})"))
    rows += [("caution", caution) for caution in result["cautions"]]
    resources = f"{result['seconds']:.1f} s on {result['device']}"
    rows += [
        ("took", f"{resources}, peak memory {format_bytes(result['peak_memory_bytes'])}"),
        ("files", f"{folder / 'result.json'}, {folder / 'state.h5'}"),
    ]
    return "\n".join([_heading(plan), *(f"  {name:<20}{text}" for name, text in rows)])


def plan_record(plan: Plan) -> dict[str, Any]:
    return {
        "job": msgspec.to_builtins(plan.job),
        "device": plan.device.device,
        "peak_memory_bytes": max(plan.peaks),
        "memory_limit_bytes": plan.memory,
        "cautions": plan.cautions,
        "steps": [
            {
                "method": planned.method,
                "contraction": planned.contraction,
                "flops": planned.cost.flops,
                "peak_memory_bytes": peak,
            }
            for planned, peak in zip(plan.steps, plan.peaks, strict=True)
        ],
    }


def plan_text(plan: Plan) -> str:
    width = max(len(planned.title) for planned in plan.steps)
    lines = [
        _heading(plan),
        f"Would run on {plan.device.device}: {plan.device.reason}",
        f"  {'step':<{width + 4}}{'peak memory':>13}{'flops':>10}",
    ]
    for number, step in enumerate(plan.steps):
        peak = format_bytes(plan.peaks[number])
        lines.append(f"  {number:<4}{step.title:<{width}}{peak:>13}{step.cost.flops:>10.1e}")
    lines += [f"Caution: {caution}" for caution in plan.cautions]
    lines.append("Memory is an upper bound, and the flops are an estimate. Nothing was run.")
    return "\n".join(lines)


def _heading(plan: Plan) -> str:
    model, state = str(plan.job.model.__struct_config__.tag).capitalize(), plan.job.state
    return f"{model} model on {plan.problem.lattice}, {str(state.ansatz).upper()} in {state.dtype}"


def _measurement_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    method = result["contraction"] + (f", chi = {result['chi']}" if result["chi"] else "")
    if result["estimate"]:
        method += ": an estimate from the bond weights alone, with no bound on its error"
    rows = [("energy per site", format_energy(result["energy_per_site"]))]
    if result["energy_error"] is not None:
        rows.append(("statistical error", f"{result['energy_error']:.1e} per site"))
    if result["energy"] is not None:
        rows.append(("energy", format_energy(result["energy"])))
    if result.get("energy_drift") is not None:
        rows.append(("energy drift", f"{result['energy_drift']:+.1e} per site"))
    moments = map(hypot, *result["observables"].values())
    rows += [("contraction", method), ("mean |<S>|", f"{fmean(moments):.6f}")]
    if result["correlation_length"] is not None:
        text = f"{result['correlation_length']:.4f}"
        if (down := result.get("correlation_length_columns")) is not None:
            text += f" along the rows, {down:.4f} along the columns"
        rows.append(("correlation length", text))
    if result["sector"] is not None:
        rows.append(("sector", f"projected on total Sz = {result['sector']:g}"))
    if sampling := result["sampling"]:
        text = "{samples} from {chains} chains, acceptance {acceptance:.2f}".format(**sampling)
        stuck = sampling["stuck_chains"]
        rows.append(("samples", text + f"; {stuck} never moved and are left out" * bool(stuck)))
    if result["variance"] is not None:
        rows.append(("energy variance", f"{result['variance']:.2e}"))
    last = [step for step in result["steps"] if "contraction" in step][-1]
    if last["method"] == "measure" and len(last["history"]) > 1:
        rows += [
            (f"at chi = {r['chi']}", format_energy(r["energy_per_site"])) for r in last["history"]
        ]
    if "contraction" not in result["steps"][-1]:
        rows.append(("note", "the state evolved further after this measurement"))
    return rows
