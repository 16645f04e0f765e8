"""What the pictures need from a run's folder. Any key may be missing, but none may be wrong."""

import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from tnsp_gpu.job.input.limits import MAX_SITES
from tnsp_gpu.job.input.schema import JobError
from tnsp_gpu.networks.statefile import StateFileError, read_weights
from tnsp_gpu.physics import Lattice

COMPONENTS = ("Sx", "Sy", "Sz")
_LARGEST = 1e150  # beyond it, the arithmetic of an axis overflows
_Count = Annotated[int, Meta(ge=0, le=10**12)]

_log = logging.getLogger(__name__)


class NotStartedError(JobError):
    """A folder has nothing to draw yet."""


class Spins(Struct):
    Sx: list[float]
    Sy: list[float]
    Sz: list[float]


class Correlations(Struct):
    origin: int
    sites: list[int]
    distance: list[float]
    SxSx: list[float]
    SySy: list[float]
    SzSz: list[float]


class Reading(Struct):
    """What a step and a line of its history may both hold."""

    bond_dim: _Count | None = None
    chi: _Count | None = None
    energy_per_site: float | None = None
    energy_error: float | None = None
    correlation_length: float | None = None
    observables: Spins | None = None
    converged: bool | None = None


class Entry(Reading):
    sweep: _Count | None = None
    dt: float | None = None
    tau: float | None = None
    time: float | None = None
    beta: float | None = None
    change: float | None = None
    discarded: float | None = None
    entropy: float | None = None


class _Sampling(Struct):
    errors: dict[str, list[float | None] | None] = {}


class Step(Reading):
    method: str = ""
    history: list[Entry] = []
    estimate: bool | None = None
    correlations: Correlations | None = None
    sampling: _Sampling | None = None

    def errors(self, name: str) -> NDArray[np.float64]:
        """The statistical errors of an observable or a correlation. Empty if it is not sampled."""
        return np.array((self.sampling and self.sampling.errors.get(name)) or [], float)

    @property
    def is_real_time(self) -> bool:
        return any(entry.dt is not None for entry in self.history[:1])

    @property
    def sweep_numbers(self) -> list[int]:
        return [n if e.sweep is None else e.sweep for n, e in enumerate(self.history, 1)]


class _Lattice(Struct):
    kind: str
    size: list[int]
    boundary: str | list[str] = "open"


class _Table(Struct):
    bond_dim: _Count | list[_Count] | None = None


class _Job(Struct):
    lattice: _Lattice
    model: dict[str, Any] = {}
    state: Reading = msgspec.field(default_factory=Reading)
    step: list[_Table] | None = None


class _Result(Struct):
    job: _Job
    steps: list[Step]
    cautions: list[str] = []


class Stage(NamedTuple):
    """A step, and what the steps up to it have made of the state."""

    step: Step
    method: str
    """Of the last step that changed the state."""
    bond_dim: int | None
    start_time: float
    time: float
    """Real time, since the state last evolved in any other way."""
    beta: float | None


class Run(NamedTuple):
    name: str
    lattice: Lattice
    model: dict[str, Any]
    stages: list[Stage]
    weights: list[NDArray[Any]]
    is_finished: bool
    cautions: int


def read_run(path: Path) -> Run:
    """`path` is a run's folder, or a result that was saved under any name."""
    source, raw = _newest(path)
    try:
        parsed = json.loads(raw, parse_float=_plottable, parse_constant=_plottable)
        result = msgspec.convert(parsed, _Result, strict=False)
        lattice = Lattice(*msgspec.structs.astuple(result.job.lattice))
        _require_fit(result.steps, lattice)
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise JobError(f"{source} is damaged, or is not a result of tnsp run: {error}") from None
    for step, table in zip(result.steps, result.job.step or [], strict=False):
        if not step.bond_dim and isinstance(table.bond_dim, int):
            step.bond_dim = table.bond_dim  # which a step records only as it ends
    is_in_place = source.name in ("progress.json", "result.json")
    weights = _weights(source.with_name("state.h5")) if is_in_place else []
    bond_dim = max(map(len, weights), default=None)
    if any(step.method != "measure" for step in result.steps) or bond_dim is None:
        bond_dim = result.job.state.bond_dim
    return Run(
        os.fsencode(source.resolve().parent.name if is_in_place else source.stem)
        .decode(errors="replace")
        .removesuffix(".out"),
        lattice,
        result.job.model,
        list(_stages(result.steps, bond_dim)),
        weights,
        source.name != "progress.json",
        len(result.cautions),
    )


def _newest(path: Path) -> tuple[Path, bytes]:
    """In this order, since a run that ends writes its result and then removes its progress."""
    if not path.exists():
        raise JobError(f"there is no folder {path}")
    if path.suffix.lower() in (".toml", ".h5") and path.is_file():
        folder = path.with_suffix(".out") if path.suffix.lower() == ".toml" else path.parent
        raise JobError(f"{path} is not a result; give the run's folder, such as {folder}")
    for source in [path / "progress.json", path / "result.json"] if path.is_dir() else [path]:
        try:
            return source, source.read_bytes()
        except FileNotFoundError:
            continue
        except OSError as error:
            raise JobError(f"cannot read {source}: {error.strerror}") from None
    raise NotStartedError(
        f"{path} holds no result.json, nor the progress.json of a run's first checkpoint"
    )


def _plottable(text: str) -> float | None:
    number = float(text)
    return number if abs(number) < _LARGEST else None


def _require_fit(steps: list[Step], lattice: Lattice) -> None:
    count = lattice.site_count
    if count > MAX_SITES:
        raise ValueError(f"its lattice has more than the limit of {MAX_SITES:,} sites")
    for step in steps:
        for reading in (step, *step.history):
            spins = reading.observables
            if spins and any(len(getattr(spins, name)) != count for name in COMPONENTS):
                raise ValueError(f"its observables are not those of {count} sites")
        if line := step.correlations:
            lengths = {len(values) for values in (line.distance, line.SxSx, line.SySy, line.SzSz)}
            sites = [line.origin, *line.sites]
            if lengths != {len(line.sites)} or not 0 <= min(sites) <= max(sites) < count:
                raise ValueError("its correlations do not fit its lattice")


def _weights(path: Path) -> list[NDArray[Any]]:
    if not path.exists():
        return []
    try:
        return read_weights(path)
    except StateFileError as error:
        _log.warning("warning: no bond spectra, since %s", error)
        return []


def _stages(steps: list[Step], bond_dim: int | None) -> Iterator[Stage]:
    method, time, beta = "", 0.0, None
    for step in steps:
        start = time
        if step.method != "measure":
            method, bond_dim = step.method, step.bond_dim or bond_dim
            last = step.history[-1] if step.history else Entry()
            if step.is_real_time:
                time += last.time or 0.0
            else:
                time, beta = 0.0, last.beta
        yield Stage(step, method, bond_dim, start, time, beta)
