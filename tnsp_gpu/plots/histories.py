"""How a run went, sweep by sweep."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from numpy.typing import NDArray

from tnsp_gpu.plots.runs import COMPONENTS, Entry, Reading, Run, Stage
from tnsp_gpu.plots.style import (
    COLOURS,
    COMPONENT_COLOURS,
    GREY,
    NOISE,
    Picture,
    column,
    method_name,
    moment,
    spin_array,
    spin_label,
    whole_decades,
    whole_ticks,
)

_FEW = 30  # points that still get markers
_MOST_LINES = 8  # sites that get a line each in a time series
_ROUNDING = 1e-17
_ERRORS = (("change", "change in a sweep"), ("discarded", "discarded weight"))


class _Sweeps(NamedTuple):
    stage: Stage
    numbers: NDArray[np.int64]
    """Counted from the start of the run."""


def pictures(run: Run) -> Iterator[Picture]:
    parts = list(_in_sequence(run))
    if any(_error(part, key).size for part in parts for key, _ in _ERRORS) or _energies(parts):
        yield Picture("convergence", partial(_convergence, parts))
    if len(samples := _time_samples(run)) > 1:
        yield Picture("time_series", partial(_time_series, samples))
    if cooling := [part.stage for part in parts if part.stage.method == "thermal"]:
        yield Picture("thermal", partial(_thermal, cooling))


def _in_sequence(run: Run) -> Iterator[_Sweeps]:
    done = 0
    for stage in run.stages:
        if stage.step.method != "measure" and stage.step.history:
            numbers = done + np.array(stage.step.sweep_numbers, np.int64)
            done = int(numbers[-1])
            yield _Sweeps(stage, numbers)


def _error(part: _Sweeps, key: str) -> NDArray[np.float64]:
    """Empty if there is nothing to show. In real time, change is the point and no error."""
    values = np.abs(column(part.stage.step.history, key))
    if (key == "change" and part.stage.step.is_real_time) or not (values > _ROUNDING).any():
        return np.empty(0)
    return np.where(values > _ROUNDING, values, np.nan)


def _energies(parts: list[_Sweeps]) -> list[_Sweeps]:
    """The steps that know their energy as they lower it."""
    return [
        part
        for part in parts
        if not (part.stage.time or part.stage.beta)
        and any(entry.energy_per_site is not None for entry in part.stage.step.history)
    ]


def _convergence(parts: list[_Sweeps], figure: SubFigure) -> None:
    energies = _energies(parts)
    errors = [key for key, _ in _ERRORS if any(_error(part, key).size for part in parts)]
    rows = figure.subplots(bool(energies) + bool(errors), squeeze=False, sharex=True)[:, 0]
    marker = _marker(int(parts[-1].numbers[-1]))
    for part in energies:
        history = part.stage.step.history
        energy, error = column(history, "energy_per_site"), column(history, "energy_error")
        rows[0].plot(
            part.numbers, energy, color=COLOURS[2], marker=marker if len(history) > 1 else "o"
        )
        band = energy - error, energy + error
        rows[0].fill_between(part.numbers, *band, color=COLOURS[2], alpha=0.25, linewidth=0)
        rows[0].set_ylabel("energy per site")
    for (key, label), colour in zip(_ERRORS, COLOURS, strict=False):
        for number, part in enumerate(part for part in parts if _error(part, key).size):
            rows[-1].semilogy(
                part.numbers,
                _error(part, key),
                color=colour,
                marker=marker if len(part.numbers) > 1 else "o",
                label=None if number else label,
            )
    if errors:
        whole_decades(rows[-1])
        low, high = rows[-1].get_ylim()
        rows[-1].set_ylim(bottom=low * (low / high) ** (0.1 * len(rows)))  # room for the legend
        rows[-1].legend(ncols=2, loc="lower center", borderaxespad=0.2)
    _mark_steps(parts, list(rows))
    rows[-1].set(xlabel="sweep", xlim=(0, 1.02 * parts[-1].numbers[-1] + 0.5))
    whole_ticks(rows[-1])
    methods = dict.fromkeys(method_name(part.stage.method) for part in parts)
    subject = "Convergence" if energies or "change" in errors else "Truncation"
    rows[0].set_title(f"{subject}: {', '.join(methods)}", pad=24)


def _mark_steps(parts: list[_Sweeps], rows: list[Axes]) -> None:
    """Shade every other stretch of one D and one time step, and name those that have room."""
    stretches: list[tuple[int, str]] = []
    for part in parts:
        for number, entry in zip(part.numbers, part.stage.step.history, strict=True):
            label = _setting(entry, part.stage)
            if stretches and stretches[-1][1] == label:
                stretches.pop()
            stretches.append((int(number), label))
    start, total = 0, stretches[-1][0]
    for count, (end, label) in enumerate(stretches[:100]):
        for axes in rows * (count % 2):
            axes.axvspan(start + 0.5, end + 0.5, color="0.94", zorder=0)
        if (end - start) * 75 > total * max(map(len, label.split("\n"))):
            place = (start + end + 1) / 2, 1.0
            over = rows[0].get_xaxis_transform()
            rows[0].text(*place, label, transform=over, ha="center", va="bottom", size=8, c=GREY)
        start = end


def _setting(entry: Entry, stage: Stage) -> str:
    known = (("D={}", entry.bond_dim or stage.bond_dim), ("τ={:.2g}", entry.tau))
    return "\n".join(text.format(value) for text, value in known if value is not None)


def _time_samples(run: Run) -> list[tuple[float, Reading]]:
    """Of the last real-time evolution, and of the state that it began with."""
    samples: list[tuple[float, Reading]] = []
    evolution: list[tuple[float, Reading]] = []
    for stage in run.stages:
        step = stage.step
        if step.is_real_time:
            evolution = samples
            samples.extend(
                (stage.start_time + entry.time, entry)
                for entry in step.history
                if entry.time is not None and entry.observables
            )
        elif step.method != "measure":
            samples = []
        if step.observables and not (samples and samples[-1][0] == stage.time):
            samples.append((stage.time, step))
    return evolution


def _time_series(samples: list[tuple[float, Reading]], figure: SubFigure) -> None:
    times, readings = np.array([time for time, _ in samples]), [reading for _, reading in samples]
    spins = np.array([spin_array(r.observables) for r in readings if r.observables])
    curves = [
        (label, values)
        for key, label in (("entropy", "entropy"), ("energy_per_site", "energy / site"))
        if np.isfinite(values := np.array([getattr(r, key, None) for r in readings], float)).any()
    ]
    heights = [2.5] + [1] * len(curves)
    rows = figure.subplots(len(heights), squeeze=False, sharex=True, height_ratios=heights)[:, 0]
    is_ordered = len(times) > _FEW // 3 and (np.diff(times) > 0).all()
    if spins.shape[2] > _MOST_LINES and is_ordered:
        _space_time(times, spins, rows[0], figure)
    else:
        _spin_lines(times, spins, rows[0])
    for axes, (label, values) in zip(rows[1:], curves, strict=True):
        axes.plot(times, values, color=GREY, marker=_marker(len(times)), markersize=3)
        axes.set_ylabel(label, size=10)
        axes.tick_params(axis="y", labelsize=9)
    rows[0].set_title("Time evolution")
    rows[-1].set_xlabel("time $t$")
    figure.align_ylabels()


def _spin_lines(times: NDArray[np.float64], spins: NDArray[np.float64], axes: Axes) -> None:
    count = spins.shape[2]
    shown = np.linspace(0, count - 1, min(count, _MOST_LINES)).round().astype(int)
    for name, values in zip(COMPONENTS, spins.swapaxes(0, 1), strict=True):
        if np.abs(values).max() > NOISE or name == "Sz":
            colour = COMPONENT_COLOURS[name]
            lines = axes.plot(times, values[:, shown], color=colour, marker=_marker(len(times)))
            lines[0].set_label(spin_label(name))
    axes.set_ylabel("each site" if len(shown) == count else f"{len(shown)} of the sites")
    axes.legend(ncols=3)


def _space_time(
    times: NDArray[np.float64], spins: NDArray[np.float64], axes: Axes, figure: SubFigure
) -> None:
    """The component that moves most."""
    component = 2 - int(np.argmax(np.ptp(spins, axis=0).max(axis=1)[::-1]))
    values = spins[:, component].T
    limit = max(float(np.abs(values).max()), NOISE)
    sites = np.arange(len(values))
    image = axes.pcolormesh(
        times, sites, values, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )
    figure.colorbar(image, ax=axes, label=spin_label(COMPONENTS[component]), pad=0.02, aspect=12)
    axes.set_ylabel("site")
    axes.locator_params(axis="y", integer=True, nbins=5)


def _thermal(stages: list[Stage], figure: SubFigure) -> None:
    axes = figure.subplots()
    for stage in stages:  # each starts again from infinite temperature
        history = stage.step.history
        label = f"D = {stage.bond_dim or '?'}, to {moment(stage)}"
        curve = column(history, "beta"), column(history, "energy_per_site")
        axes.plot(*curve, marker=_marker(len(history)), label=label, zorder=2 + 1 / len(history))
    axes.legend()
    axes.set(xlabel=r"inverse temperature $\beta$", ylabel="energy per site", title="Cooling")
    axes.set_xlim(left=0)


def _marker(count: int) -> str:
    return "o" if count <= _FEW else ""
