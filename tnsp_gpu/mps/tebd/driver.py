"""Time-evolving block decimation (Vidal, PRL 91, 147902), and cooling by purification."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil, isclose, isfinite, log
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.mps.site_order import Line
from tnsp_gpu.mps.state import LineState, PeriodicMPS, PurifiedMPS
from tnsp_gpu.mps.support import require_suitable
from tnsp_gpu.mps.tebd.layers import Layer, layers_of
from tnsp_gpu.mps.tebd.observables import Observables, is_plain_chain, observed, observed_ahead
from tnsp_gpu.mps.tebd.update import Chain
from tnsp_gpu.networks import Snapshot
from tnsp_gpu.networks.schedule import Position, follow
from tnsp_gpu.networks.state import require_bond_dim
from tnsp_gpu.physics import Model
from tnsp_gpu.physics.trotter import Schedule
from tnsp_gpu.tensor.dtypes import complex_dtype


class _Run(NamedTuple):
    """What stays the same from sweep to sweep."""

    start: LineState
    model: Model
    layers: Sequence[Layer]
    schedule: Schedule
    bond_dim: int
    line: Line


@dataclass(frozen=True)
class TEBDSweep:
    """The record of one sweep. It holds the state, so keep only those that you need."""

    step: float
    """The tau or dt of this sweep."""
    time: float
    """The time evolved since the start."""
    change: float
    """The largest change of a Schmidt value, or of an element of a site's density matrix."""
    discarded: float
    """The largest share of the squared norm that a truncation dropped."""
    total_discarded: float
    """The sum of those shares over all truncations since the start."""
    converged: bool
    """False while this step, or any before it, has not met the tolerance."""
    _run: _Run = field(repr=False)
    _chain: Chain = field(repr=False)
    _position: Position = field(repr=False)
    _owed: float = field(repr=False)
    """The time by which the first layer lags. A sweep of second order ends with the half step that
    the next one starts with, so the two are applied as one."""

    @cached_property
    def state(self) -> LineState:
        state = self._caught_up.state(self._run.start)
        return state if state._is_closed else state.normalised()

    def observables(self) -> Observables:
        """What a series in time needs, as accurate as the truncations, at little cost."""
        start, model, layers, schedule, *_ = self._run
        if schedule.real_time and is_plain_chain(start, model):
            z = schedule.exponent(self._owed)
            return observed_ahead(self._chain, layers[0], z, start, model)
        return observed(self._caught_up.state(start), model)

    def snapshot(self) -> Snapshot:
        """What the method takes as `resume`, to go on after this sweep."""
        chain, position = self._chain, self._position._asdict() | {"owed": self._owed}
        values = {"place": position, "books": [chain.log_scale, chain.discarded]}
        return Snapshot(values, {"nodes": chain.nodes, "weights": chain.weights})

    @cached_property
    def _caught_up(self) -> Chain:
        chain, run = self._chain.copy(), self._run
        if owed := self._owed:
            run.layers[0].apply(chain, run.schedule.exponent(owed), run.bond_dim)
        return chain


@dataclass(frozen=True)
class ThermalSweep(TEBDSweep):
    """The record of one step of cooling. `step` and `time` count the inverse temperature."""

    @property
    def beta(self) -> float:
        return self.time

    @cached_property
    def log_partition(self) -> float:
        """ln Z of the whole lattice, or of one unit cell if that is infinite."""
        return 2 * (self.state.log_scale + self.state.log_norm())

    @property
    def free_energy_per_site(self) -> float:
        start, count = self._run.start, len(self._run.start.nodes)
        if start.bond_dim > 1 or not isclose(2 * start.log_scale, count * log(start.phys_dim)):
            raise ValueError(
                "this cooling did not start at infinite temperature, so beta is only its own part; "
                "divide log_partition by the whole"
            )
        return -self.log_partition / (self.beta * count)


Record = TypeVar("Record", bound=TEBDSweep)


def tebd(
    state: LineState,
    model: Model,
    *,
    tau: float | Sequence[float] | None = None,
    dt: float | Sequence[float] | None = None,
    sweeps: int = 100,
    bond_dim: int | None = None,
    order: int = 2,
    tolerance: float | None = None,
    resume: Snapshot | None = None,
) -> Iterator[TEBDSweep]:
    """Evolve by exp(−tau H) or exp(−i dt H) in each sweep, and yield a record after it.

    Each value of `tau` or `dt` gets `sweeps` sweeps, or fewer if a sweep's `change` falls below
    `tolerance`. Bonds grow to `bond_dim`, by default the state's. A real state becomes complex
    of the same precision if the evolution needs that. With the same arguments and a record's
    `snapshot()` as `resume`, it yields the records that followed that one.
    """
    schedule = Schedule.of(tau, dt, sweeps, order, tolerance)
    require_suitable(state, model, "tebd")
    return _evolve(_prepared(state, model, schedule, bond_dim), resume, TEBDSweep)


def thermal(
    state: PurifiedMPS,
    model: Model,
    *,
    beta: float,
    tau: float = 0.05,
    bond_dim: int = 64,
    order: int = 2,
    resume: Snapshot | None = None,
) -> Iterator[ThermalSweep]:
    """Cool a purified state by `beta`, which from infinite temperature gives exp(−beta H).

    It takes equal steps of `tau` in the inverse temperature, or smaller ones if those do not add
    up to `beta`. A step applies exp(−tau H / 2) to the purification.
    """
    count = cooling_steps(beta, tau)
    schedule = replace(Schedule.of(beta / count, None, count, order, None), rate=0.5)
    require_suitable(state, model, "thermal")
    return _evolve(_prepared(state, model, schedule, bond_dim), resume, ThermalSweep)


def cooling_steps(beta: float, tau: float) -> int:
    """How many records `thermal` yields."""
    for name, value in (("beta", beta), ("tau", tau)):
        if not (isfinite(value) and value > 0):
            raise ValueError(f"{name} must be finite and above 0, not {value}")
    if beta / tau > 1e12:
        raise ValueError(f"tau = {tau} is too small ever to reach beta = {beta}")
    return ceil(beta / tau * (1 - 1e-12))


def _prepared(state: LineState, model: Model, schedule: Schedule, bond_dim: int | None) -> _Run:
    bond_dim = state.bond_dim if bond_dim is None else bond_dim
    require_bond_dim(bond_dim)
    if schedule.real_time or not model.is_real:
        state = state.astype(complex_dtype(state.dtype))
    line, count = state._line, len(state.nodes)
    # The weights of a ring ignore what goes around it. A short one can be evolved exactly instead.
    if isinstance(state, PeriodicMPS) and count // 2 * log(state.phys_dim) <= log(bond_dim + 0.5):
        line = replace(line, closed=False)
    return _Run(state, model, layers_of(line, model, state.nodes[0]), schedule, bond_dim, line)


def _evolve(run: _Run, resume: Snapshot | None, record: type[Record]) -> Iterator[Record]:
    schedule = run.schedule
    if resume is None:
        chain, position, owed = Chain.of(run.start, run.line), Position(), 0.0
    else:
        chain, position, owed = _restored(resume, run.start.device)
    del resume
    fingerprint = chain.fingerprint()

    def sweep(step: float) -> float:
        nonlocal chain, fingerprint, owed
        chain = chain.copy()
        (first, z), *rest = schedule.splitting(len(run.layers), step)
        run.layers[first].apply(chain, z + schedule.exponent(owed), run.bond_dim)
        owed = step / 2 if rest and schedule.order == 2 else 0.0
        for number, z in rest[:-1] if owed else rest:
            run.layers[number].apply(chain, z, run.bond_dim)
        previous, fingerprint = fingerprint, chain.fingerprint()
        return max(map(_largest_change, previous, fingerprint))

    for step, time, change, converged, reached in follow(schedule, position, sweep):
        worst, total = chain.worst, chain.discarded
        yield record(step, time, change, worst, total, converged, run, chain, reached, owed)


def _restored(snapshot: Snapshot, device: str) -> tuple[Chain, Position, float]:
    nodes, weights = ([t.to(device) for t in snapshot.tensors[key]] for key in ("nodes", "weights"))
    (log_scale, discarded), stored = snapshot.values["books"], snapshot.values["place"]
    return Chain(nodes, weights, log_scale, 0.0, discarded), Position.of(stored), stored["owed"]


def _largest_change(before: NDArray[Any], after: NDArray[Any]) -> float:
    shared = min(before.shape[1], after.shape[1])
    parts = before[:, :shared] - after[:, :shared], before[:, shared:], after[:, shared:]
    return max(float(np.abs(part).max(initial=0)) for part in parts)
