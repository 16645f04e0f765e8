"""Running a job from start to end."""

import hashlib
import os
import platform
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import msgspec

from tnsp_gpu._version import __version__
from tnsp_gpu.backend import get_backend, limit_threads
from tnsp_gpu.job.conversion import to_job
from tnsp_gpu.job.output import Output
from tnsp_gpu.job.planning import Plan, make_plan, pick_device
from tnsp_gpu.job.problem import blaming, define
from tnsp_gpu.job.progress import Progress
from tnsp_gpu.job.reading import apply_settings, read_tables
from tnsp_gpu.job.schema import JobError, SimpleUpdate
from tnsp_gpu.job.steps import MEASUREMENT_KEYS, Record, run_measurement, run_update
from tnsp_gpu.networks.statefile import PathLike
from tnsp_gpu.units import parse_bytes


def run(
    job: PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    device: str = "auto",
    *,
    memory: int | str | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Run a job, given as a file or as its tables, and return what `result.json` holds.

    Files are written only if `out` names a folder. The other arguments are the options of
    `tnsp run`. Bad input raises `JobError` or `DeviceError`, and a job that cannot fit
    `OutOfMemoryError`, before any work.
    """
    with planned(job, (), device, memory, threads) as plan:
        return execute(plan, None if out is None else Path(out), overwrite, Progress())


@contextmanager
def planned(
    job: PathLike | Mapping[str, Any],
    settings: Sequence[str],
    device: str,
    memory: int | str | None,
    threads: int | None,
) -> Iterator[Plan]:
    """The checked plan of a job. The limits on memory and threads hold inside the block."""
    with blaming("memory"):
        limit = None if memory is None else parse_bytes(memory)
    if threads is not None and threads < 1:
        raise JobError(f"threads must be at least 1, not {threads}")
    if isinstance(job, str | os.PathLike):
        tables = read_tables(Path(job))
        apply_settings(tables, settings)
        problem = define(to_job(tables), Path(job).parent)
    else:
        problem = define(to_job(job), Path())

    choice = pick_device(problem, device)
    backend = get_backend(choice.device)
    with ExitStack() as limits:
        if threads is not None:
            limits.enter_context(limit_threads(threads))
        if limit is not None:
            limits.callback(setattr, backend, "memory_limit", backend.memory_limit)
            backend.memory_limit = limit
        yield make_plan(problem, choice, backend)


def execute(plan: Plan, folder: Path | None, overwrite: bool, progress: Progress) -> Record:
    started = time.perf_counter()
    identity = {"job": msgspec.to_builtins(plan.job), "loaded_sha256": _digest(plan.job.state.load)}
    output = None if folder is None else Output(folder)
    if output is not None:
        if not overwrite and (result := output.finished_result(identity)):
            progress.note(
                f"{folder} already holds this job's result, computed on {result.get('device')}; "
                "--overwrite runs it again"
            )
            return result
        output.prepare()

    progress.note(f"running on {plan.device.device}: {plan.device.reason}")
    for caution in plan.cautions:
        progress.note(f"caution: {caution}")
    steps = _run_steps(plan, output, progress)
    measured = next((step for step in reversed(steps) if "contraction" in step), {})
    backend = get_backend(plan.device.device)
    result = {
        **{key: measured.get(key) for key in MEASUREMENT_KEYS},
        "sector": None,
        "converged": all(step["converged"] for step in steps),
        "cautions": plan.cautions,
        "steps": steps,
        **identity,
        "device": backend.device,
        "backend": backend.describe(),
        "versions": _versions(),
        "seconds": time.perf_counter() - started,
        "peak_memory_bytes": backend.peak_memory(),
    }
    if output is not None:
        output.write_result(result)
    return result


def _run_steps(plan: Plan, output: Output | None, progress: Progress) -> list[Record]:
    model = plan.problem.model
    state = plan.problem.initial_state(plan.device.device)
    records, saved = [], False
    for number, (step, title, _, _, measurement) in enumerate(plan.steps, 1):
        started = time.perf_counter()
        title = f"{number}/{len(plan.steps)} {title}"
        try:
            if isinstance(step, SimpleUpdate):
                state, record = run_update(state, model, step, title, progress)
                saved = False
            else:
                assert measurement is not None
                record = run_measurement(state, model, measurement, title, progress)
        finally:
            progress.end()
        seconds = time.perf_counter() - started
        records.append({"method": step.__struct_config__.tag, "seconds": seconds, **record})
        # Saved after every update, so that a later step's failure does not lose it.
        if output is not None and not saved:
            output.write_state(state)
            saved = True
    return records


def _digest(path: str | None) -> str | None:
    if path is None:
        return None
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _versions() -> dict[str, str]:
    from importlib.metadata import version

    libraries = {name: version(name) for name in ("numpy", "scipy", "h5py", "cotengra")}
    return {"tnsp_gpu": __version__, "python": platform.python_version(), **libraries}
