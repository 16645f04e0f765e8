"""CTMRG: against ace-tn, and within a limit on memory."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tnsp_gpu as tn
from benchmarks.harness import Row, Settings, Timed, against_peer, duration, require_close
from benchmarks.states import MODEL, ground_state
from tnsp_gpu.units import format_bytes, parse_bytes

ACCURACY = 1e-7


def rows(settings: Settings) -> Iterator[Row]:
    for bond_dim, chi in ((2, 8),) if settings.quick else ((6, 72), (8, 64)):
        path = ground_state(settings.scratch, 2, "infinite", bond_dim)
        converged = tn.measure(
            tn.load(path, settings.device), MODEL, chi=chi, tolerance=ACCURACY / 10
        )
        arguments = (path, chi, converged.energy_per_site)
        work = f"CTMRG to 1e-7 in the energy, 2×2 cell, D={bond_dim}, χ={chi}"
        yield from against_peer(
            work,
            settings,
            ours,
            ("acetn", with_acetn),
            arguments,
            5,
            2 * ACCURACY,
            (path, chi // 3, converged.energy_per_site, 1),
        )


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

    if not settings.quick:
        # The first two sweeps grow χ, and the third is full size. One tensor keeps the time down.
        job = settings.scratch / "large.toml"
        keys = {"state": 'init = "random"\nbond_dim = 12', "measure": "chi = 144\nsweeps = 3"}
        job.write_text(_JOB.format(length=1, **keys))
        result = _run(settings, job, "8GB")
        work = f"CTMRG sweep, 1×1 cell, D=12, χ=144, --memory 8GB ({duration(result['seconds'])})"
        yield from _peak_rows(work, result, "8GB")


def ours(device: str, path: str, chi: int, converged: float) -> Timed:
    """All of `measure`: it decides by itself when to stop, and finds the correlation length too."""
    state = tn.load(path, device)
    tn.measure(state, MODEL, chi=4, sweeps=2)
    started = time.perf_counter()
    energy = tn.measure(state, MODEL, chi=chi, tolerance=ACCURACY).energy_per_site
    seconds = time.perf_counter() - started
    require_close("our CTMRG", energy, converged, ACCURACY)
    return Timed(seconds, energy)


def with_acetn(path: str, chi: int, converged: float, most_sweeps: int = 40) -> Timed:
    """The sweeps up to the first whose energy is good enough, and one measurement."""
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
        ipeps, sweeping = started_at(chi), 0.0
        for _ in range(most_sweeps):
            started = time.perf_counter()
            ipeps.renormalize()
            swept = time.perf_counter()
            energy = float(ipeps.measure()["Energy"])
            sweeping += swept - started
            if abs(energy - converged) <= ACCURACY:
                break
    return Timed(sweeping + time.perf_counter() - swept, energy)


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
