"""`tnsp run`."""

import argparse
from pathlib import Path

from tnsp_gpu.cli.progress import progress_on_stderr
from tnsp_gpu.cli.report import plan_record, plan_text, summary
from tnsp_gpu.job.output import to_json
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
            print(to_json(plan_record(plan)) if arguments.json else plan_text(plan))
            return 0
        folder = arguments.out or arguments.job.with_suffix(".out")
        result = execute(plan, folder, arguments.overwrite, progress_on_stderr())
    print(to_json(result) if arguments.json else summary(plan, result, folder))
    return 0
