"""What `tnsp run` prints: the summary of a result, or the plan of a dry run."""

from math import hypot
from pathlib import Path
from statistics import fmean
from typing import Any

import msgspec

from tnsp_gpu.job.planning import Plan
from tnsp_gpu.units import format_bytes


def summary(plan: Plan, result: dict[str, Any], folder: Path) -> str:
    rows = (
        _measurement_rows(result)
        if result["contraction"]
        else [("energy", "not measured: the job has no measure step")]
    )
    for number, step in enumerate(result["steps"]):
        if not step["converged"]:
            remedy = "more sweeps, or another chi" if step.get("chi") else "more sweeps"
            rows.append(("NOT CONVERGED", f"step[{number}] ({step['method']}) needs {remedy}"))
    rows += [("caution", caution) for caution in plan.cautions]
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
        "peak_memory_bytes": plan.peak_bytes,
        "memory_limit_bytes": plan.memory,
        "cautions": plan.cautions,
        "steps": [
            {
                "method": planned.step.__struct_config__.tag,
                "contraction": planned.measurement and planned.measurement.contraction,
                "flops": planned.flops,
                "peak_memory_bytes": planned.peak_bytes,
            }
            for planned in plan.steps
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
        peak = format_bytes(step.peak_bytes)
        lines.append(f"  {number:<4}{step.title:<{width}}{peak:>13}{step.flops:>10.1e}")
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
    rows = [("energy per site", f"{result['energy_per_site']:.8f}")]
    if result["energy"] is not None:
        rows.append(("energy", f"{result['energy']:.8f}"))
    moments = map(hypot, *result["observables"].values())
    rows += [("contraction", method), ("mean |<S>|", f"{fmean(moments):.6f}")]
    if result["correlation_length"] is not None:
        rows.append(("correlation length", f"{result['correlation_length']:.4f}"))
    history = [step for step in result["steps"] if "contraction" in step][-1]["history"]
    if len(history) > 1:
        rows += [
            (f"at chi = {entry['chi']}", f"{entry['energy_per_site']:.8f}") for entry in history
        ]
    if "contraction" not in result["steps"][-1]:
        rows.append(("note", "the state evolved further after this measurement"))
    return rows
