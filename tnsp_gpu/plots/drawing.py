"""Choosing the pictures that runs allow, and writing them. No screen is needed or opened."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from math import ceil
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from tnsp_gpu.files import replacing
from tnsp_gpu.plots import histories, series, spectra, spins
from tnsp_gpu.plots.runs import Run
from tnsp_gpu.plots.style import SETTINGS, Picture, system

_WIDTH, _HEIGHT = 6.2, 4.6  # inches
_DOTS, _OVERVIEW_DOTS = 200, 110  # to an inch

_log = logging.getLogger(__name__)


def pictures_of(run: Run) -> list[Picture]:
    return [
        *spins.pictures(run),
        *histories.pictures(run),
        *spectra.pictures(run),
        *series.pictures([run]),
    ]


def draw_run(run: Run, folder: Path, prefix: str, suffix: str) -> Iterator[Path]:
    """Each picture by itself, and then all on one sheet."""
    pictures = pictures_of(run)
    title = system(run) + ("" if run.is_finished else " (unfinished)")
    if run.cautions:
        title += f" (the result has {run.cautions} caution{'s' * (run.cautions > 1)})"
    for picture in pictures:
        yield _write([picture], title, folder / f"{prefix}{picture.name}.{suffix}")
    if len(pictures) > 1:
        yield _write(pictures, title, folder / f"{prefix}overview.{suffix}")
    if not pictures:
        _log.warning("warning: %s has nothing to draw yet", run.name)


def draw_comparison(runs: Sequence[Run], folder: Path, suffix: str) -> Iterator[Path]:
    systems = {system(run) for run in runs}
    title = systems.pop() if len(systems) == 1 else f"{len(runs)} runs"
    pictures = list(series.pictures(runs))
    for picture in pictures:
        yield _write([picture], title, folder / f"{picture.name}.{suffix}")
    if not pictures:
        _log.warning("warning: no energies to compare, since none of the runs has measured one")


def figure_of(pictures: Sequence[Picture], title: str) -> Figure:
    rows = ceil(len(pictures) / 3)
    columns = ceil(len(pictures) / rows)
    figure = Figure((columns * _WIDTH, rows * _HEIGHT), layout="constrained")
    parts = figure.subfigures(rows, columns, squeeze=False, wspace=0.03, hspace=0.03)
    for picture, part in zip(pictures, parts.flat, strict=False):
        picture.draw(part)
    figure.suptitle(title, size=16 if len(pictures) > 1 else 10, color="0.3", wrap=True)
    return figure


def _write(pictures: Sequence[Picture], title: str, path: Path) -> Path:
    """Whole or not at all, for a viewer that reloads it."""
    with matplotlib.style.context(["default", SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Attempting to set identical")
        dots = _DOTS if len(pictures) == 1 else _OVERVIEW_DOTS
        with replacing(path) as scratch:
            figure_of(pictures, title).savefig(scratch, format=path.suffix[1:], dpi=dots)
    return path
