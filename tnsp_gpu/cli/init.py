"""`tnsp init`."""

import argparse
import shlex
from importlib.resources import files
from pathlib import Path

from tnsp_gpu.job import JobError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "job",
        type=Path,
        nargs="?",
        default=Path("job.toml"),
        metavar="JOB.toml",
        help="the file to write (default: job.toml), or - to print it",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")


def run(arguments: argparse.Namespace) -> int:
    text = (files("tnsp_gpu.job.input") / "template.toml").read_text(encoding="utf-8")
    path: Path = arguments.job
    if path == Path("-"):
        print(text, end="")
        return 0
    try:
        if path.is_dir():
            path /= "job.toml"
        if path.exists() and not arguments.overwrite:
            raise JobError(f"{path} exists; choose another name, or give --overwrite")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise JobError(f"cannot write {path}: {error.strerror}") from None
    print(f"Wrote {path}. Edit it, and then:\n")
    print(f"    tnsp run {shlex.quote(str(path))}")
    print(f"    tnsp plot {shlex.quote(str(path.with_suffix('.out')))}")
    return 0
