"""`tnsp run`."""

import argparse
import sys
from pathlib import Path

from tnsp_gpu.cli.progress import progress_on_stderr
from tnsp_gpu.cli.report import plan_record, plan_text, summary
from tnsp_gpu.job.output.folder import write_json
from tnsp_gpu.job.running.mpi import RankGroup
from tnsp_gpu.job.running.options import Options
from tnsp_gpu.job.running.runner import execute, planned
from tnsp_gpu.job.running.signals import Signals, Stopped, exit_status


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("job", type=Path, metavar="JOB.toml")
    add("--out", type=Path, metavar="DIR", help="the folder for the results (default: JOB.out)")
    add("--device", default="auto", help="auto (the default), cpu, cuda or cuda:N")
    add("--memory", metavar="8GB", help="the most memory to use (default: what is free)")
    add("--threads", type=int, metavar="N", help="the CPU threads to use (default: all)")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the job, as in state.bond_dim=8 or step.1.chi=64",
    )
    add("--json", action="store_true", help="print the result as JSON, and nothing else")
    add(
        "--dry-run", action="store_true", help="check the job and print each step's memory and cost"
    )
    add("--overwrite", action="store_true", help="start afresh, whatever DIR holds")


def run(arguments: argparse.Namespace) -> int:
    options, signals = Options(arguments.device, arguments.memory, arguments.threads), Signals()
    folder = arguments.out or arguments.job.with_suffix(".out")
    group = RankGroup((arguments.job, arguments.set, folder), options)
    with signals.caught():
        if not group.is_leader:
            try:
                group.follow(signals)
            except (Exception, Stopped) as error:  # which rank 0 reports
                return exit_status(error)
            return 0
        resumed = None if arguments.overwrite else folder
        with (
            group.leading(),
            planned(arguments.job, arguments.set, options, group.ranks, resumed) as plan,
        ):
            if arguments.dry_run:
                record, text = plan_record(plan), plan_text(plan)
            else:
                progress = progress_on_stderr()
                record = execute(plan, folder, arguments.overwrite, group, signals, progress)
                text = summary(plan, record, folder)
    if arguments.json:
        write_json(record, sys.stdout)
    else:
        print(text)
    return 0
