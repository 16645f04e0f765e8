"""The spins on the lattice."""

from collections.abc import Iterator
from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import SubFigure
from numpy.typing import NDArray

from tnsp_gpu.physics import Lattice
from tnsp_gpu.plots.runs import COMPONENTS, Run
from tnsp_gpu.plots.style import (
    COLOURS,
    COMPONENT_COLOURS,
    GREY,
    NOISE,
    Picture,
    remarks,
    spin_array,
    spin_label,
    whole_ticks,
)


class _Geometry(NamedTuple):
    """Points of the plane as complex numbers, such that every bond has length 1."""

    down: complex
    right: complex
    sites: tuple[complex, ...] = (0,)


_H = sqrt(3) / 2
_GEOMETRIES = {
    "chain": _Geometry(-1j, 1),
    "square": _Geometry(-1j, 1),
    "triangular": _Geometry(-0.5 - _H * 1j, 1),
    "honeycomb": _Geometry(_H - 1.5j, 2 * _H, (0, _H - 0.5j)),
    "kagome": _Geometry(1 - 2j * _H, 2, (0, 1, 0.5 - _H * 1j)),
}
_REPEATED_LENGTH = 6  # in bonds: an infinite lattice's cell is repeated to about this
_LONGEST_ARROW = 0.7
# By an arrow's direction, from straight up: opposite spins, and those at 120°, all differ.
_WHEEL = LinearSegmentedColormap.from_list(
    "direction", [COLOURS[n] for n in (1, 4, 2, 0, 0, 3, 1)], N=360
)


def pictures(run: Run) -> Iterator[Picture]:
    for stage in reversed(run.stages):
        if stage.step.observables:
            draw = _along_chain if run.lattice.kind == "chain" else _on_plane
            title = f"Spins{remarks(stage)}"
            errors = np.concatenate([stage.step.errors(name) for name in COMPONENTS])
            if (errors > 0).any():
                title += f", each ± {np.nanmax(errors):.1g}"
            spins = spin_array(stage.step.observables)
            yield Picture("spins", partial(draw, run.lattice, spins, title))
            return


def coordinates(lattice: Lattice) -> NDArray[np.complex128]:
    """Row 0 is at the top."""
    geometry = _GEOMETRIES[lattice.kind]
    positions = map(lattice.position, range(lattice.site_count))
    return np.array(
        [r * geometry.down + c * geometry.right + geometry.sites[s] for r, c, s in positions],
        complex,
    )


def _along_chain(
    lattice: Lattice, spins: NDArray[np.float64], title: str, figure: SubFigure
) -> None:
    axes = figure.subplots()
    marker = "o" if lattice.site_count <= 100 else ""
    for name, values in zip(COMPONENTS, spins, strict=True):
        colour, label = COMPONENT_COLOURS[name], spin_label(name)
        axes.plot(values, color=colour, label=label, marker=marker, markersize=4, linewidth=1)
    limit = 1.35 * max(float(np.abs(spins).max()), 0.05)
    axes.set(title=title, ylim=(-limit, limit), ylabel="spin")
    axes.set_xlabel("site of the unit cell" if lattice.is_infinite else "site")
    axes.legend(ncols=3, loc="upper center")
    whole_ticks(axes)


def _on_plane(lattice: Lattice, spins: NDArray[np.float64], title: str, figure: SubFigure) -> None:
    axes = figure.subplots()
    shown = _repeated(lattice)
    spins = spins[:, np.array([lattice.site(*shown.position(n)) for n in range(shown.site_count)])]
    points = coordinates(shown)
    spacing = 280 / (max(np.ptp(points.real) / 1.4, np.ptp(points.imag)) + 1.5)  # in points
    _bonds(shown, points, min(spacing / 30, 1.2), axes)
    if lattice.is_infinite:
        _unit_cell(lattice, axes)

    # The weakest component points out of the page; of equals, Sy and then Sx.
    hidden = min((1, 0, 2), key=lambda n: max(float(np.abs(spins[n]).max()), NOISE))
    across, up = (n for n in range(3) if n != hidden)
    arrows = spins[across] + 1j * spins[up]
    longest, depth = float(np.abs(arrows).max()), float(np.abs(spins[hidden]).max())
    if depth > max(0.02 * longest, NOISE):
        discs = axes.scatter(
            points.real, points.imag, (0.5 * spacing) ** 2, spins[hidden], cmap="PuOr_r", zorder=2
        )
        discs.set_clim(-longest, longest)  # the arrows' own scale
        figure.colorbar(discs, ax=axes, label=spin_label(COMPONENTS[hidden]), shrink=0.7)
    if longest > NOISE:
        _arrows(points, arrows * _LONGEST_ARROW / longest, axes)
        names = (spin_label(COMPONENTS[n]) for n in (across, up))
        caption = "{} right, {} up; longest arrow {:.3g}".format(*names, longest)
    else:
        axes.scatter(points.real, points.imag, (0.15 * spacing) ** 2, GREY, zorder=2)
        caption = "no site has a moment"
    caption += "; shaded: the unit cell" * lattice.is_infinite
    axes.set_xlabel(caption, size=10, color=GREY)
    axes.update_datalim([(z.real, z.imag) for z in _corners(points, 0.5)])
    axes.set(title=title, xticks=[], yticks=[])
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.01)
    axes.spines[:].set_visible(False)


def _repeated(lattice: Lattice) -> Lattice:
    if not lattice.is_infinite:
        return lattice
    cells = _REPEATED_LENGTH / abs(_GEOMETRIES[lattice.kind].right)
    size = [length * max(round(cells / length + 0.1), 1) for length in lattice.size]
    return Lattice(lattice.kind, size, "infinite")


def _bonds(lattice: Lattice, points: NDArray[np.complex128], width: float, axes: Axes) -> None:
    """A bond that wraps around shows as a dotted stub at each end."""
    geometry, per_cell = _GEOMETRIES[lattice.kind], lattice.sites_per_cell
    whole, stubs = [], []
    for bond in lattice.bonds:
        first, second = points[bond.first], points[bond.second]
        span = bond.shift[0] * geometry.down + bond.shift[1] * geometry.right
        span += geometry.sites[bond.second % per_cell] - geometry.sites[bond.first % per_cell]
        if abs(first + span - second) < 0.1:
            whole.append((first, second))
        else:
            stubs += [(first, first + span / 2), (second, second - span / 2)]
    for ends, style in ((whole, "-"), (stubs, ":")):
        segments = np.array(ends, complex).view(float).reshape(-1, 2, 2)
        lines = LineCollection(list(segments), color="0.72", linewidth=width, linestyle=style)
        axes.add_collection(lines).set_zorder(1)


def _unit_cell(lattice: Lattice, axes: Axes) -> None:
    geometry, (rows, columns) = _GEOMETRIES[lattice.kind], lattice.shape
    down, right = rows * geometry.down, columns * geometry.right
    corners = coordinates(lattice).mean() + np.array(
        [(a * down + b * right) / 2 for a, b in ((-1, -1), (-1, 1), (1, 1), (1, -1))]
    )
    axes.fill(corners.real, corners.imag, color="#F0E442", alpha=0.25, linewidth=0, zorder=0)


def _arrows(points: NDArray[np.complex128], arrows: NDArray[np.complex128], axes: Axes) -> None:
    turns = np.angle(arrows / 1j) / (2 * np.pi) % 1
    axes.quiver(
        points.real,
        points.imag,
        arrows.real,
        arrows.imag,
        color=_WHEEL(turns),
        pivot="middle",
        units="xy",
        scale=1,
        width=0.085,
        headwidth=3.2,
        headlength=3.4,
        headaxislength=3,
        zorder=3,
    )


def _corners(points: NDArray[np.complex128], margin: float) -> tuple[complex, complex]:
    low = complex(points.real.min(), points.imag.min())
    high = complex(points.real.max(), points.imag.max())
    return low - margin * (1 + 1j), high + margin * (1 + 1j)
