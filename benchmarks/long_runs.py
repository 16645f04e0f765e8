"""What a long job pays for its history and its checkpoints."""

import time
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import tnsp_gpu as tn
from benchmarks.harness import Row, Settings, duration, isolated
from tnsp_gpu.job.running.driver import StepDriver
from tnsp_gpu.units import format_bytes

_HISTORY_BYTES = 4_000_000


def rows(settings: Settings) -> Iterator[Row]:
    few, many = (100, 1000) if settings.quick else (1000, 10_000)
    short, long = (
        isolated(timed_job, settings.device, 2, 2, n, settings.scratch / f"long-{n}")
        for n in (few, many)
    )
    growth = long["peak"] - short["peak"]
    yield Row(
        f"Memory over {many:,} sweeps against {few:,}, with checkpoints",
        f"{format_bytes(long['peak'])} against {format_bytes(short['peak'])}",
        f"{growth / 1e6:+.1f} MB",
        "flat, but for the history",
        growth < _HISTORY_BYTES,
    )
    size, bond_dim, sweeps = (6, 4, 200) if settings.quick else (10, 6, 1000)
    large = isolated(timed_job, settings.device, size, bond_dim, sweeps, settings.scratch / "large")
    for work, run in (
        (f"2×2, D=2, {many:,}", long),
        (f"{size}×{size}, D={bond_dim}, {sweeps:,}", large),
    ):
        share = run["saving"] / run["seconds"]
        detail = (
            f"{run['saves']} saves take {duration(run['saving'])} of {duration(run['seconds'])}"
        )
        yield Row(f"Checkpoints, {work} sweeps", detail, f"{share:.1%}", "2%", share < 0.02)


def timed_job(device: str, size: int, bond_dim: int, sweeps: int, folder: str) -> dict[str, Any]:
    """The saves include the writing of the last state."""
    job = {
        "lattice": {"kind": "square", "size": [size, size]},
        "model": {"name": "heisenberg"},
        "state": {"bond_dim": bond_dim},
        "step": [{"method": "simple_update", "tau": 0.01, "sweeps": sweeps}],
    }
    times, save = [], StepDriver._save

    def timed_save(driver: StepDriver, **options: bool) -> None:
        started = time.perf_counter()
        save(driver, **options)
        times.append(time.perf_counter() - started)

    with patch.object(StepDriver, "_save", timed_save):
        result = tn.run(job, folder, device)
    totals = {"saves": len(times), "saving": sum(times), "seconds": result["seconds"]}
    return totals | {"peak": result["peak_memory_bytes"]}
