"""From a job to its result: read it, plan it, and take up what its folder holds."""

import os
import signal
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from tnsp_gpu.backend import get_backend
from tnsp_gpu.backend.ranks import ALONE, Ranks
from tnsp_gpu.job.cautions import cautions_of_steps
from tnsp_gpu.job.input.conversion import to_job
from tnsp_gpu.job.input.reading import apply_settings, read_tables
from tnsp_gpu.job.output.folder import Output, kept_start, stored_result
from tnsp_gpu.job.output.resume_check import identity_of
from tnsp_gpu.job.planning import Plan, make_plan, pick_device
from tnsp_gpu.job.problem.definition import define
from tnsp_gpu.job.problem.recorded_steps import with_recorded_steps
from tnsp_gpu.job.records import Record
from tnsp_gpu.job.running.driver import StepDriver
from tnsp_gpu.job.running.mpi import RankGroup
from tnsp_gpu.job.running.options import Options, applied
from tnsp_gpu.job.running.progress import Progress
from tnsp_gpu.job.running.signals import STOPPED, Signals, Stopped
from tnsp_gpu.networks.statefile import PathLike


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

    Files are written only if `out` names a folder, and an unfinished run there is resumed. The
    other arguments are the options of `tnsp run`. Bad input raises `JobError` or `DeviceError`, and
    a job that cannot fit `OutOfMemoryError`, before any work. With a folder, Ctrl-C writes a
    checkpoint before its `KeyboardInterrupt`, and SIGTERM or SIGUSR1 before `SystemExit(75)`.
    """
    options, signals = Options(device, memory, threads), Signals()
    group = RankGroup((job, out), options)
    try:
        with ExitStack() as stack:
            if out is not None:
                stack.enter_context(signals.caught())
            if not group.is_leader:
                return group.follow(signals)
            folder = None if out is None else Path(out)
            resumed = None if overwrite else folder
            with group.leading(), planned(job, (), options, group.ranks, resumed) as plan:
                group.result = execute(plan, folder, overwrite, group, signals, Progress())
            return group.result
    except Stopped as stop:
        is_ctrl_c = stop.args[0] == signal.SIGINT
        raise (KeyboardInterrupt() if is_ctrl_c else SystemExit(STOPPED)) from None


@contextmanager
def planned(
    job: PathLike | Mapping[str, Any],
    settings: Sequence[str],
    options: Options,
    ranks: Ranks = ALONE,
    resumed: Path | None = None,
) -> Iterator[Plan]:
    """The checked plan of a job. The limits on memory and threads hold inside the block.

    `resumed` is the folder whose work, if it has any, the job will take up.
    """
    if isinstance(job, str | os.PathLike):
        tables = read_tables(Path(job))
        apply_settings(tables, settings)
        given, home = to_job(tables), Path(job).parent
    else:
        given, home = to_job(job), Path()
    if resumed is not None and given.state.load is not None:
        start = kept_start(home / Path(given.state.load).expanduser(), resumed)
        given = replace(given, state=replace(given.state, load=str(start or given.state.load)))
    problem = define(given, home)
    if problem.has_automatic_steps and resumed is not None and (stored := stored_result(resumed)):
        problem = with_recorded_steps(problem, stored)
    choice = pick_device(problem, options.device)
    with applied(options, get_backend(choice.device)):
        yield make_plan(problem, choice, options.device, ranks)


def execute(
    plan: Plan,
    folder: Path | None,
    overwrite: bool,
    group: RankGroup,
    signals: Signals,
    progress: Progress,
) -> Record:
    identity = identity_of(plan)
    if folder is None:
        return StepDriver(plan, identity, None, group, signals, progress).run()
    output = Output(folder, identity, progress.warn)
    if not overwrite and (result := output.finished_result()):
        progress.note(
            f"{folder} already holds this job's result, computed on {result.get('device')}; "
            "--overwrite runs it again"
        )
        if "energy_drift" not in result:  # it is older than the signs, and stays as it is
            for caution in cautions_of_steps(plan.problem, result["steps"]):
                progress.warn(f"caution: {caution}")
        return result
    with output.held():
        driver = StepDriver(plan, identity, output, group, signals, progress)
        if overwrite:
            output.forget()
        else:
            driver.resume_from(output.earlier_work())
        output.keep_start()
        return driver.run()
