"""`python -m null_driver [--compile] [--counts FILE] ...` is `tnsp ...` on the null driver."""

import argparse
import json
from pathlib import Path

import null_driver

parser = argparse.ArgumentParser(prog="python -m null_driver")
parser.add_argument("--compile", action="store_true", help="compile every kernel with NVRTC")
parser.add_argument("--counts", type=Path, metavar="FILE", help="write the counts there, as JSON")
parser.add_argument("command", nargs=argparse.REMAINDER, help="the arguments of tnsp")
arguments = parser.parse_args()

null_driver.install(compile_kernels=arguments.compile)

from tnsp_gpu.cli import main  # noqa: E402

status = main(arguments.command)
if arguments.counts:
    arguments.counts.write_text(json.dumps(vars(null_driver.totals)))
raise SystemExit(status)
