"""CTMRG: against ace-tn, and within a limit on memory."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from importlib.util import find_spec
from math import inf
from pathlib import Path
from typing import Any

import tnsp_gpu as tn
from benchmarks.harness import (
    DisagreementError,
    Row,
    Settings,
    Timed,
    at_its_best,
    duration,
    require_close,
    timed,
)
from benchmarks.states import MODEL, ground_state
from tnsp_gpu.units import format_bytes, parse_bytes

ACCURACY = 1e-7
GOAL = 12
_PATIENCE = 300  # seconds of sweeps that ace-tn always gets; after them it stops at the goal


def rows(settings: Settings) -> Iterator[Row]:
    for bond_dim, chi in ((3, 18),) if settings.quick else ((6, 72), (8, 64)):
        path = ground_state(settings.scratch, 2, "infinite", bond_dim)
        work = f"CTMRG to 1e-7 in the energy, 2×2 cell, D={bond_dim}, χ={chi}"
        own = timed(ours, settings.device, path, chi)
        if settings.device != "cpu":
            host = timed(ours, "cpu", path, chi)
            require_close(f"{work}, against our CPU", own.value, host.value, ACCURACY)
            detail = f"{duration(own.seconds)} against {duration(host.seconds)}"
            yield Row(work, detail, f"{host.seconds / own.seconds:.1f}× our CPU")
        if find_spec("acetn") is None:
            yield Row(work, f"{duration(own.seconds)}; acetn is not installed", "")
        else:
            yield _against_acetn(work, own, path, chi)


def _against_acetn(work: str, own: Timed, path: Path, chi: int) -> Row:
    """Its threads are chosen by one sweep at a quarter of χ."""
    limit = max(_PATIENCE, GOAL * own.seconds)
    arguments, trial = (path, chi, own.value, limit), (path, chi // 4, own.value, 0)
    seconds, (energy, finished) = at_its_best(with_acetn, arguments, trial)()
    if finished:
        require_close(f"{work}, against acetn", own.value, energy, 10 * ACCURACY)
    ratio = seconds / own.seconds
    detail = f"{duration(own.seconds)} against {duration(seconds)}"
    detail += f", {'' if finished else 'stopped while still '}{abs(energy - own.value):.0e} apart"
    figure = f"{'' if finished else 'over '}{ratio:.1f}× acetn"
    return Row(work, detail, figure, f"{GOAL}×", ratio >= GOAL)


def memory_rows(settings: Settings) -> Iterator[Row]:
    bond_dim, chi = (3, 12) if settings.quick else (8, 64)
    job = _measuring_job(settings, bond_dim, f"chi = {chi}")
    free, limited = (_run(settings, job, memory) for memory in (None, "500MB"))
    require_close("CTMRG in less memory", limited["energy_per_site"], free["energy_per_site"], 1e-9)
    work = f"CTMRG, D={bond_dim}, χ={chi}"
    yield from _peak_rows(f"{work}, no limit", free, None)
    yield from _peak_rows(f"{work}, --memory 500MB", limited, "500MB")
    ratio = limited["seconds"] / free["seconds"]
    detail = f"{duration(limited['seconds'])} against {duration(free['seconds'])}"
    yield Row(f"{work}, --memory 500MB: time", detail, f"{ratio:.2f}× no limit", "≤ 3×", ratio <= 3)


def largest_rows(settings: Settings) -> Iterator[Row]:
    """The first two sweeps grow χ, and the third is full size. One tensor keeps the time down."""
    bond_dim, chi = (3, 9) if settings.quick else (12, 144)
    job = settings.scratch / "large.toml"
    keys = {
        "state": f'init = "random"\nbond_dim = {bond_dim}',
        "measure": f"chi = {chi}\nsweeps = 3",
    }
    job.write_text(_JOB.format(length=1, **keys))
    result = _run(settings, job, "8GB")
    work = f"CTMRG sweep, 1×1 cell, D={bond_dim}, χ={chi}, --memory 8GB"
    yield from _peak_rows(f"{work} ({duration(result['seconds'])})", result, "8GB")


def ours(device: str, path: str, chi: int) -> Timed:
    """All of `measure`: it decides by itself when to stop, and finds the correlation length too."""
    state = tn.load(path, device)
    tn.measure(state, MODEL, chi=4, sweeps=2)
    started = time.perf_counter()
    found = tn.measure(state, MODEL, chi=chi, tolerance=ACCURACY)
    seconds = time.perf_counter() - started
    if not found.converged:
        raise DisagreementError("our CTMRG did not converge")
    return Timed(seconds, found.energy_per_site)


def with_acetn(path: str, chi: int, converged: float, limit: float) -> Timed:
    """The sweeps up to the first whose energy is good enough, and one measurement.

    That is close to ours, or to that of its own next sweep. After `limit` seconds it is
    stopped anyway. The value is its energy, and whether that was good enough.
    """
    import torch
    from acetn.ipeps import Ipeps

    state = tn.load(path)

    def started_at(size: int) -> Any:
        network = {"nx": 2, "ny": 2, "dims": {"phys": 2, "bond": state.bond_dim, "chi": size}}
        model = {"name": "heisenberg", "params": {"J": 1.0}}
        sweeps = {"steps": 1, "disable_progressbar": True}
        ipeps = Ipeps({"TN": network, "model": model, "ctmrg": sweeps})
        for site, node in enumerate(state.nodes):
            tensor = ipeps[site % 2, site // 2]
            tensor["A"] = torch.from_numpy(node.numpy())
            tensor.initialize_corner_tensors()
            tensor.initialize_edge_tensors()
        return ipeps

    torch.manual_seed(0)
    with torch.inference_mode():
        started_at(4).renormalize()
        ipeps, sweeping, last = started_at(chi), 0.0, Timed(0, inf)
        while True:
            started = time.perf_counter()
            ipeps.renormalize()
            swept = time.perf_counter()
            energy = float(ipeps.measure()["Energy"])
            sweeping += swept - started
            seconds = sweeping + time.perf_counter() - swept
            is_close = abs(energy - converged) <= ACCURACY
            if abs(energy - last.value) <= ACCURACY / 2:
                return Timed(last.seconds, (energy, True))
            if is_close or seconds > limit:
                return Timed(seconds, (energy, is_close))
            last = Timed(seconds, energy)


_JOB = """
lattice = {{ kind = "square", size = [{length}, {length}], boundary = "infinite" }}
model = {{ name = "heisenberg" }}
[state]
{state}
[[step]]
method = "measure"
{measure}
"""


def _measuring_job(settings: Settings, bond_dim: int, keys: str) -> Path:
    state = ground_state(settings.scratch, 2, "infinite", bond_dim)
    job = state.with_suffix(".toml")
    job.write_text(_JOB.format(length=2, state=f'load = "{state.name}"', measure=keys))
    return job


def _run(settings: Settings, job: Path, memory: str | None) -> dict[str, Any]:
    """The result of `tnsp run`, with the peak that its dry run predicted."""
    command = [sys.executable, "-m", "tnsp_gpu", "run", str(job), "--json", "--overwrite"]
    command += ["--device", settings.device, *(["--memory", memory] if memory else [])]
    plan, result = (
        json.loads(subprocess.run(command + extra, capture_output=True, check=True).stdout)
        for extra in (["--dry-run"], [])
    )
    return {**result, "predicted": plan["peak_memory_bytes"]}


def _peak_rows(work: str, result: dict[str, Any], memory: str | None) -> Iterator[Row]:
    peak, predicted = result["peak_memory_bytes"], result["predicted"]
    if memory:
        yield Row(
            f"{work}: peak", "", format_bytes(peak), f"≤ {memory}", peak <= parse_bytes(memory)
        )
    detail = f"{format_bytes(predicted)} against {format_bytes(peak)}"
    yield Row(
        f"{work}: dry run",
        detail,
        f"{predicted / peak:.2f}× the peak",
        "1× to 1.5×",
        peak <= predicted <= 1.5 * peak,
    )
