"""What all pictures share: their form, their colours and their words."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from numpy.typing import NDArray

from tnsp_gpu.job.input.tables import known_tables
from tnsp_gpu.plots.runs import COMPONENTS, Reading, Run, Spins, Stage

# Okabe and Ito's, which colour-blind viewers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
COMPONENT_COLOURS = {"Sx": COLOURS[1], "Sy": COLOURS[2], "Sz": COLOURS[0]}
GREY = "0.45"
NOISE = 1e-7
"""A spin below this is rounding, which no picture should enlarge."""

SETTINGS: dict[Any, Any] = {
    "axes.prop_cycle": f"cycler('color', {list(COLOURS)})",
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 12,
    "axes.titleweight": "bold",
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.1,
    "font.size": 12,
    "legend.fontsize": 10,
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "lines.linewidth": 1.8,
    "lines.markersize": 5.5,
    "pdf.fonttype": 42,  # text stays text
    "svg.fonttype": "none",
}
_METHODS = {"tebd": "TEBD", "dmrg": "DMRG"}


class Picture(NamedTuple):
    name: str
    draw: Callable[[SubFigure], None]


def column(readings: Iterable[Reading], key: str) -> NDArray[np.float64]:
    """NaN, which leaves a gap in a line, where the key is missing."""
    return np.array([getattr(reading, key) for reading in readings], float)


def spin_array(spins: Spins) -> NDArray[np.float64]:
    """Component × site."""
    return np.array([getattr(spins, name) for name in COMPONENTS])


def spin_label(name: str) -> str:
    return rf"$\langle S^{name[1]} \rangle$"


def whole_ticks(axes: Axes) -> None:
    axes.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=6)


def whole_decades(axes: Axes) -> None:
    """Give a logarithmic axis at least two labels, and none between them."""
    low, high = np.log10(axes.get_ylim())
    if np.floor(high) - np.ceil(low) < 1:
        axes.set_ylim(10 ** min(low, np.floor(high) - 1), 10**high)
    axes.tick_params(axis="y", which="minor", labelleft=False)


def plain(text: str) -> str:
    """Text from a file, which must not be taken for a formula."""
    return "".join(c for c in text[:80] if c.isprintable()).replace("$", r"\$")


def method_name(method: str) -> str:
    return _METHODS.get(method, plain(method).replace("_", " "))


def moment(stage: Stage) -> str:
    """Empty for a ground state."""
    known = (("β = {:g}", stage.beta), ("t = {:g}", stage.time or None))
    return ", ".join(text.format(value) for text, value in known if value is not None)


def remarks(stage: Stage) -> str:
    """What a title has to say about a measurement."""
    step = stage.step
    doubts = ["estimate"] * bool(step.estimate) + ["not converged"] * (step.converged is False)
    parts = [f"D = {stage.bond_dim}" if stage.bond_dim else "", moment(stage), *doubts]
    return f" ({', '.join(filter(None, parts))})" if any(parts) else ""


def setting(key: str, value: object) -> str:
    return plain(f"{key} = {value:.12g}" if isinstance(value, int | float) else str(value))


def system(run: Run) -> str:
    """The model, with the couplings that are not its defaults, and the lattice."""
    name = run.model.get("name")
    couplings = ", ".join(
        setting(field.name, value)
        for table in known_tables()
        if table.path == "model" and table.kind.tag == name
        for field in table.kind.fields
        if isinstance(value := run.model.get(field.name), int | float) and value != field.default
    )
    model = f"{plain(str(name or 'a')).capitalize()} model"
    return f"{model} ({couplings}) on {run.lattice}" if couplings else f"{model} on {run.lattice}"
