"""How far a state is entangled and correlated: its bond spectra, and its correlations."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import SubFigure
from numpy.typing import NDArray

from tnsp_gpu.plots.runs import COMPONENTS, Correlations, Run, Stage
from tnsp_gpu.plots.style import (
    COMPONENT_COLOURS,
    GREY,
    Picture,
    remarks,
    whole_decades,
    whole_ticks,
)

_NAMED_BONDS, _NESTED_BONDS, _MOST_BONDS = 6, 16, 200
_ROUNDING = 1e-14
# Nested, so that equal curves do not hide each other.
_MARKERS = {"Sx": ("s", 8), "Sy": ("D", 5), "Sz": ("o", 3.5)}


def pictures(run: Run) -> Iterator[Picture]:
    spectra = {
        bond: np.sort(np.abs(weights))[::-1]
        for bond, weights in enumerate(run.weights)
        if 0 < np.abs(weights).max(initial=0) < np.inf
    }
    # A method that has no use for the weights, such as gradient, sets them all to 1.
    if any(len(values) > 1 and (values != 1).any() for values in spectra.values()):
        yield Picture("spectra", partial(_spectra, spectra))
    for stage in reversed(run.stages):
        if (line := stage.step.correlations) and line.sites:
            yield Picture("correlations", partial(_correlations, line, stage))
            return


def _spectra(spectra: dict[int, NDArray[Any]], figure: SubFigure) -> None:
    axes = figure.subplots()
    bonds = list(spectra)[:: -(-len(spectra) // _MOST_BONDS)]
    scale = ScalarMappable(Normalize(0, max(spectra)), "viridis")
    is_named = len(bonds) <= _NAMED_BONDS
    for order, bond in enumerate(bonds):
        values = spectra[bond] / spectra[bond][0]
        axes.semilogy(
            np.arange(1, len(values) + 1),
            values,
            color=None if is_named else scale.cmap(bond / max(spectra)),
            marker="o" if len(values) <= 40 else "",
            markersize=11 - 9 * order / len(bonds) if len(bonds) <= _NESTED_BONDS else 4,
            linewidth=1,
            label=f"bond {bond}",
        )
    if is_named:
        axes.legend()
    else:
        bar = figure.colorbar(scale, ax=axes, label="bond", pad=0.02)
        bar.ax.locator_params(axis="y", integer=True, nbins=6)
    whole_decades(axes)
    axes.set(xlabel="index $k$", ylabel=r"$\lambda_k\ /\ \lambda_1$", title="Bond spectra")
    whole_ticks(axes)


def _correlations(line: Correlations, stage: Stage, figure: SubFigure) -> None:
    """As measured above, and below without the product of the moments."""
    spins, distance = stage.step.observables, np.array(line.distance)
    connected = {}
    for name in COMPONENTS if spins else ():
        moments = np.array(getattr(spins, name))
        sizes = np.abs(getattr(line, name * 2) - moments[line.origin] * moments[line.sites])
        if sizes.max() > _ROUNDING:
            connected[name] = np.where(sizes > _ROUNDING, sizes, np.nan)
    rows = figure.subplots(1 + bool(connected), squeeze=False, sharex=True)[:, 0]
    rows[0].axhline(0, color="0.85", linewidth=0.8)
    for name in COMPONENTS:
        marker, size = _MARKERS[name] if len(distance) <= 40 else ("", 0)
        colour, label = COMPONENT_COLOURS[name], f"$a = {name[1]}$"
        look: dict[str, Any] = {"color": colour, "marker": marker, "ms": size, "linewidth": 1.2}
        rows[0].plot(distance, getattr(line, name * 2), label=label, **look)
        if len(errors := np.abs(stage.step.errors(name * 2))) == len(distance):
            rows[0].errorbar(distance, getattr(line, name * 2), errors, fmt="none", color=colour)
        if name in connected:
            rows[1].semilogy(distance, connected[name], **look)
    rows[0].set(ylabel=r"$\langle S^a_0 S^a_r \rangle$", title=f"Correlations{remarks(stage)}")
    rows[0].margins(y=0.12)
    rows[0].set_ylim(top=rows[0].get_ylim()[1] + 0.2 * np.ptp(rows[0].get_ylim()))
    rows[0].legend(ncols=3, loc="upper right", borderpad=0, borderaxespad=0)
    if connected:
        rows[1].set_ylabel("|connected|")
        whole_decades(rows[1])
        length = stage.step.correlation_length
        start = np.nan_to_num(list(connected.values())).max()
        if length and length > 0:
            rows[1].set_ylim(rows[1].get_ylim())
            guide = start * np.exp((distance.min() - distance) / length)
            label = rf"$e^{{-r/\xi}}$, $\xi$ = {length:.3g}"
            rows[1].plot(distance, guide, "--", color=GREY, linewidth=1, label=label)
            rows[1].legend(loc="upper right")
    rows[-1].set_xlabel("distance $r$, in cells")
    whole_ticks(rows[-1])
    figure.align_ylabels()
