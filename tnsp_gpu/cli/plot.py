"""`tnsp plot`."""

import argparse
import logging
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from tnsp_gpu.job import JobError
from tnsp_gpu.plots.runs import NotStartedError, Run, read_run

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", type=Path, nargs="+", metavar="DIR", help="a run's folder, finished or not")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder for all pictures (default: each run's own, and the current folder for "
        "those that compare runs)",
    )
    add("--format", type=str.lower, choices=("png", "pdf", "svg"), default="png")


def run(arguments: argparse.Namespace) -> int:
    runs = _read(arguments.runs)
    folders = [arguments.out or (path if path.is_dir() else path.parent) for path in runs]
    common = arguments.out or Path()
    for folder in [*folders, common] if len(runs) > 1 else folders:
        _require_writable(folder)

    # With a read-only home, matplotlib complains and then manages with a temporary folder.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    os.environ.pop("MPLBACKEND", None)  # a notebook's, which may not be installed here
    from tnsp_gpu.plots.drawing import draw_comparison, draw_run

    prefixes = _prefixes(list(runs.values()), folders, common)
    for found, folder, prefix in zip(runs.values(), folders, prefixes, strict=True):
        for path in draw_run(found, folder, prefix, arguments.format):
            print(path)
    if len(runs) > 1:
        for path in draw_comparison(list(runs.values()), common, arguments.format):
            print(path)
    return 0


def _read(paths: list[Path]) -> dict[Path, Run]:
    """The tasks of an array start at different times, so some may have nothing yet."""
    runs, waiting = {}, []
    for path in {os.path.realpath(path): path for path in paths}.values():
        try:
            runs[path] = read_run(path)
        except NotStartedError as error:
            waiting.append(error)
    if not runs:
        raise waiting[0]
    for reason in waiting:
        _log.warning("warning: %s", reason)
    return runs


def _prefixes(runs: list[Run], folders: list[Path], common: Path) -> Iterator[str]:
    """Pictures that share a folder with others carry their run's name."""
    places = [folder.resolve() for folder in [*folders, *[common] * (len(runs) > 1)]]
    names = [found.name for found in runs]
    for number, (name, place) in enumerate(zip(names, places, strict=False), 1):
        if places.count(place) == 1:
            yield ""
        else:
            yield f"{name}-" if names.count(name) == 1 else f"{name}-{number}-"


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise JobError(
            f"cannot write to the folder {folder}: {error.strerror}; name another with --out"
        ) from None
