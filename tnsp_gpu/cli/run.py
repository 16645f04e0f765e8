"""`tnsp run`."""

import argparse
import sys
from pathlib import Path

from tnsp_gpu.cli.progress import progress_on_stderr
from tnsp_gpu.cli.report import plan_record, plan_text, summary
from tnsp_gpu.job.output import write_json
from tnsp_gpu.job.runner import execute, planned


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
    add("--overwrite", action="store_true", help="replace the results that DIR holds")


def run(arguments: argparse.Namespace) -> int:
    limits = (arguments.device, arguments.memory, arguments.threads)
    with planned(arguments.job, arguments.set, *limits) as plan:
        if arguments.dry_run:
            record, text = plan_record(plan), plan_text(plan)
        else:
            folder = arguments.out or arguments.job.with_suffix(".out")
            record = execute(plan, folder, arguments.overwrite, progress_on_stderr())
            text = summary(plan, record, folder)
    if arguments.json:
        write_json(record, sys.stdout)
    else:
        print(text)
    return 0
