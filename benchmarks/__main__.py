"""Print every ratio as a Markdown table. The exit status is 1 if a target is missed."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import chains, finite, infinite, long_runs, operations, primitives, sampling, update
from benchmarks.harness import Settings
from tnsp_gpu.backend import get_backend

GROUPS = {
    "primitives": primitives.rows,
    "update": update.rows,
    "finite": finite.rows,
    "ctmrg": infinite.rows,
    "memory": infinite.memory_rows,
    "largest": infinite.largest_rows,
    "sampling": sampling.rows,
    "ranks": sampling.rank_rows,
    "descent": sampling.descent_rows,
    "checkpoints": long_runs.rows,
    "operations": operations.rows,
    "dmrg": chains.dmrg_rows,
    "tebd": chains.tebd_rows,
    "scaling": chains.scaling_rows,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)} (default: all)")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="small sizes, and no targets")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - GROUPS.keys():
        parser.error(f"unknown group {unknown.pop()!r}")

    backend = get_backend(arguments.device)
    print(
        f"On {backend.device}",
        *(f"{key}: {text}" for key, text in backend.describe().items()),
        sep="; ",
        end="\n\n",
    )
    print("| Work | Measured | Figure | Target |\n|---|---|---|---|")
    missed = False
    with tempfile.TemporaryDirectory() as scratch:
        settings = Settings(backend.device, arguments.quick, Path(scratch))
        for group in arguments.groups or GROUPS:
            for row in GROUPS[group](settings):
                failed = row.met is False and not settings.quick
                target = "" if settings.quick else row.target + ", MISSED" * failed
                print(f"| {row.work} | {row.detail} | {row.figure} | {target} |", flush=True)
                missed |= failed
    return int(missed)


sys.exit(main())
