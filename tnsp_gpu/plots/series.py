"""The energy against 1/D and 1/χ, over the measurements of one run or of several."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from tnsp_gpu.plots.runs import Reading, Run, Stage
from tnsp_gpu.plots.style import GREY, Picture, column, method_name, moment, setting

Kind = tuple[tuple[str, str], ...]
"""All that points must share to lie on one curve, each with the words for it."""
Curves = dict[Kind, list[tuple[int, Reading]]]


class _Axis(NamedTuple):
    name: str
    symbol: str


_BOND_DIM, _CHI = _Axis("D", "D"), _Axis("chi", r"\chi")
_MARKERS = "osD^v<>ph"


def pictures(runs: Sequence[Run]) -> Iterator[Picture]:
    by_bond_dim: Curves = defaultdict(list)
    by_chi: Curves = defaultdict(list)
    for run in runs:
        last: dict[tuple[Kind, int], Reading] = {}
        for stage in run.stages:
            if stage.time not in (0, run.stages[-1].time):
                continue  # of a time series, only the ends
            kind, step = _kind(run, stage), stage.step
            # DMRG passes through its smaller bond dimensions on the way.
            sizes = [(entry.bond_dim, entry) for entry in step.history if step.method == "dmrg"]
            for bond_dim, reading in [*sizes, (stage.bond_dim, step)]:
                if bond_dim and reading.energy_per_site is not None:
                    last[kind, bond_dim] = reading
            for reading in step.history if step.method == "measure" else [step]:
                if reading.chi and reading.energy_per_site is not None:
                    label = f"D = {stage.bond_dim}" if stage.bond_dim else ""
                    by_chi[(*kind, ("D", label))].append((reading.chi, reading))
        for (kind, bond_dim), reading in last.items():
            by_bond_dim[kind].append((bond_dim, reading))

    # Lone points of other D would set the scale, and flatten what χ does.
    by_chi = _sloping(by_chi) or by_chi
    for axis, curves in ((_BOND_DIM, by_bond_dim), (_CHI, by_chi)):
        if _sloping(curves) or (curves and len(runs) > 1):
            yield Picture(f"energy_vs_{axis.name}", partial(_energies, curves, axis))


def _sloping(curves: Curves) -> Curves:
    return {kind: points for kind, points in curves.items() if len(dict(points)) > 1}


def _kind(run: Run, stage: Stage) -> Kind:
    lattice = run.lattice
    model = [
        (
            f"model.{key}",
            json.dumps(value, sort_keys=True) if key == "term" else setting(key, value),
        )
        for key, value in sorted(run.model.items(), key=lambda item: (item[0] != "name", item[0]))
    ]
    return (
        ("kind", lattice.kind),
        ("size", "×".join(map(str, lattice.size))),
        ("boundary", "/".join(dict.fromkeys(lattice.boundary))),
        *model,
        ("method", method_name(stage.method)),
        ("moment", moment(stage)),
        ("estimate", "estimate" if stage.step.estimate else ""),
    )


def _labels(kinds: list[Kind]) -> list[str]:
    """What tells each curve from the others, and what must be said in any case."""
    seen: dict[str, list[str]] = defaultdict(list)
    for key, words in dict.fromkeys(pair for kind in kinds for pair in kind):
        seen[key].append(words)
    return [
        ", ".join(
            f"terms {seen[key].index(words) + 1}" if key == "model.term" else words
            for key, words in kind
            if words and (len(seen[key]) > 1 or key in ("D", "moment", "estimate"))
        )
        for kind in kinds
    ]


def _energies(curves: Curves, axis: _Axis, figure: SubFigure) -> None:
    axes = figure.subplots()
    has_doubts = False
    for number, (points, label) in enumerate(
        zip(curves.values(), _labels(list(curves)), strict=True)
    ):
        sizes, readings = zip(*sorted(points, key=lambda point: point[0]), strict=True)
        x, energy = 1 / np.array(sizes), column(readings, "energy_per_site")
        marker = _MARKERS[number % len(_MARKERS)]
        (line,) = axes.plot(x, energy, marker=marker, markersize=7, label=label or None)
        errors, colour = column(readings, "energy_error"), line.get_color()
        if (errors > 0).any():
            axes.errorbar(x, energy, np.abs(errors), fmt="none", color=colour, capsize=3)
        if any(loose := [reading.converged is False for reading in readings]):
            has_doubts = True
            axes.plot(x[loose], energy[loose], marker, color=colour, mfc="white", markersize=7)
    if has_doubts:
        axes.plot([], [], "o", color=GREY, mfc="white", label="not converged")
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    _inverse_ticks(sorted({size for points in curves.values() for size, _ in points}), axes)
    axes.set(xlabel=f"$1/{axis.symbol}$", ylabel="energy per site")
    axes.set_title(f"Energy against $1/{axis.symbol}$")


def _inverse_ticks(sizes: list[int], axes: Axes) -> None:
    """From 0, which an extrapolation aims at, with a tick at each size that has room."""
    end, ticks = 1.08 / sizes[0], [sizes[0]]
    for size in sizes[1:]:
        if min(1 / ticks[-1] - 1 / size, 1 / size) > 0.022 * end * (2 + len(str(size))):
            ticks.append(size)
    axes.set_xticks([0, *(1 / size for size in ticks)], ["0", *(f"1/{size}" for size in ticks)])
    axes.set_xlim(0, end)
    axes.grid(color="0.92")
