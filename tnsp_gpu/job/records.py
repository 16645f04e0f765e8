"""What a result says about a sweep, a measurement and a whole run."""

import platform
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from tnsp_gpu._version import __version__
from tnsp_gpu.mps import MPSMeasurement
from tnsp_gpu.networks import Measurement
from tnsp_gpu.peps.sampling import SampledMeasurement
from tnsp_gpu.physics import Lattice

Record = dict[str, Any]

MOST_ROWS = 4000
COMPONENTS = ("Sx", "Sy", "Sz")
_MEASUREMENT_KEYS = (
    "energy_per_site",
    "energy",
    "energy_error",
    "energy_drift",
    "contraction",
    "estimate",
    "chi",
    "observables",
    "correlations",
    "correlation_length",
    "correlation_length_columns",
    "sampling",
    "entropy",
    "variance",
)
_SAMPLING_KEYS = (
    "samples",
    "chains",
    "stuck_chains",
    "acceptance",
    "autocorrelation_time",
    "amplitude_error",
)


class History(NamedTuple):
    """A row for each sweep or, beyond MOST_ROWS, for every second, fourth and so on, and the last.

    A longer history shares the list of a shorter one, which it leaves valid.
    """

    kept: list[Record]
    length: int
    last: Record | None

    @classmethod
    def of(cls, rows: Sequence[Record]) -> "History":
        kept = _thinned(rows, rows[-1]["sweep"]) if rows else []
        return cls(kept, len(kept), rows[-1] if rows else None)

    @property
    def sweeps(self) -> int:
        return 0 if self.last is None else int(self.last["sweep"])

    def extended(self, row: Record) -> "History":
        sweep = self.sweeps + 1
        row = {"sweep": sweep, **row}
        kept = self.kept if _stride(sweep) == _stride(sweep - 1) else _thinned(self.kept, sweep)
        kept += _thinned([row], sweep)
        return History(kept, len(kept), row)

    def rows(self) -> list[Record]:
        rows = self.kept[: self.length]
        return rows if self.last is None or rows[-1] is self.last else [*rows, self.last]


def _stride(sweeps: int) -> int:
    return 1 << (max(sweeps - 1, 0) // MOST_ROWS).bit_length()


def _thinned(rows: Sequence[Record], sweeps: int) -> list[Record]:
    stride = _stride(sweeps)
    return [row for row in rows if row["sweep"] % stride == 0]


def measurement_record(found: Measurement, lattice: Lattice, distance: int) -> Record:
    record: Record = dict.fromkeys(_MEASUREMENT_KEYS) | {
        "energy_per_site": found.energy_per_site,
        "energy": found.energy,
        "energy_error": found.energy_error,
        "contraction": found.contraction,
        "estimate": found.is_estimate,
        "chi": found.chi,
        "observables": {name: found.expectation(name) for name in COMPONENTS},
        "correlation_length": found.correlation_length,
        "correlation_length_columns": found.correlation_length_columns,
        "cautions": list(found.cautions),
    }
    if distance:
        line = lattice.line(distance)
        record["correlations"] = {
            "origin": line[0].first,
            "sites": [pair.second for pair in line],
            "distance": list(range(1, distance + 1)),
            **{name * 2: found.correlation(name, name) for name in COMPONENTS},
        }
    if isinstance(found, MPSMeasurement):
        record |= {"entropy": found.entropy, "variance": found.variance}
    if isinstance(found, SampledMeasurement):
        errors = {name: found.expectation_error(name) for name in COMPONENTS}
        if distance:
            errors |= {name * 2: found.correlation_error(name, name) for name in COMPONENTS}
        record["sampling"] = {key: getattr(found, key) for key in _SAMPLING_KEYS}
        record["sampling"]["errors"] = errors
    return record


def headline(steps: Sequence[Record]) -> Record:
    """The last measurement, and whether every step met its tolerance."""
    measured = next((step for step in reversed(steps) if "contraction" in step), {})
    return {key: measured.get(key) for key in _MEASUREMENT_KEYS} | {
        "converged": all(step["converged"] for step in steps)
    }


@cache
def versions() -> dict[str, str]:
    from importlib.metadata import version

    libraries = {name: version(name) for name in ("numpy", "scipy", "h5py", "cotengra")}
    return {"tnsp_gpu": __version__, "python": platform.python_version(), **libraries}
