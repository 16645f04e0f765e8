"""What the planner gives a method, and what the method gives the runner."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

from msgspec.structs import asdict

from tnsp_gpu.api.measuring import MeasureOptions, Measuring, plan_line, plan_peps
from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.job.input.schema import Measure, Step, method_of
from tnsp_gpu.job.problem.definition import LINE_ANSATZE, Problem, StateSummary
from tnsp_gpu.job.records import MOST_ROWS, History, Record
from tnsp_gpu.networks import Cost, Snapshot, State, TooLargeError
from tnsp_gpu.peps.sampling.budget import Resources

_BYTES_PER_ROW = 600  # of a history, with its text in a checkpoint
_SHOWN = {
    "tau": "tau {:g}",
    "dt": "dt {:g}",
    "beta": "beta {:g}",
    "bond_dim": "D {}",
    "chi": "chi {}",
    "energy_per_site": "energy {:.9g}",
    "energy_error": "error {:.1e}",
    "change": "change {:.1e}",
}


class Setting(NamedTuple):
    problem: Problem
    before: StateSummary
    number: int
    """Of the step, from 0."""
    device: str
    memory: int
    """What the step's arrays may take, the state included."""
    resources: Resources
    """The same for each rank, in a step that they share."""

    @property
    def seed(self) -> tuple[int, ...]:
        return self.problem.job.state.seed, self.number

    def measuring(self, state: StateSummary, table: Measure) -> Measuring:
        problem, options = self.problem, MeasureOptions(**asdict(table))
        if state.ansatz in LINE_ANSATZE:
            subject = state.ansatz, problem.lattice, state.bond_dim, problem.dtype, state.by_columns
            return plan_line(*subject, problem.model, options, self.device, self.memory)
        shape = problem.shape(state)
        return plan_peps(
            shape, problem.model, options, self.device, self.memory, self.resources, self.seed
        )


class Advance(NamedTuple):
    """Where a step stands after a sweep. Its last has no `snapshot`, and the finished `record`."""

    status: str
    state: Callable[[], State] | None
    """None if the state is as the step got it."""
    record: Callable[[], Record]
    snapshot: Callable[[], Snapshot] | None


class Resume(NamedTuple):
    """What an `Advance` gave. The step then gets that one's state."""

    snapshot: Snapshot
    record: Record

    def to(self, device: str) -> "Resume":
        return self._replace(snapshot=self.snapshot.to(device))


Work = Callable[[Any, Ranks, Resume | None], Iterator[Advance]]
"""It takes the state first. Other ranks get it by pickle."""


@dataclass(frozen=True)
class PlannedStep:
    table: Step
    """With the values that the plan chose."""
    title: str
    cost: Cost
    """Of all sweeps, and with the state."""
    after: StateSummary
    work: Work
    sweeps: int | None = None
    """If their number is known."""
    contraction: str | None = None
    is_shared: bool = False
    """Whether all ranks take part."""
    kept_bytes: int = 0
    """What its record takes until the run ends."""

    @property
    def method(self) -> str:
        return method_of(self.table)


class Sweep(Protocol):
    @property
    def state(self) -> State: ...
    @property
    def converged(self) -> bool: ...
    def snapshot(self) -> Snapshot: ...


AnySweep = TypeVar("AnySweep", bound=Sweep)


def followed(
    sweeps: Iterable[AnySweep],
    row_of: Callable[[AnySweep], Record],
    state: State,
    earlier: Record | None,
    conclude: Callable[[Any], Record] = lambda state: {},
) -> Iterator[Advance]:
    """The advances of a method that changes the state. `conclude` measures the last one."""
    history = History.of(earlier["history"] if earlier else [])
    converged = earlier["converged"] if earlier else True
    last = None
    for sweep in sweeps:
        row = row_of(sweep)
        history, converged = history.extended(row), sweep.converged
        last = _advance(status_of(row), sweep, history)
        yield last
    end = last.state() if last and last.state else state
    found = conclude(end)
    record = _record(history, converged and found.pop("converged", True))
    yield Advance("", lambda: end, lambda: found | record | {"bond_dim": end.bond_dim}, None)


def _advance(status: str, sweep: Sweep, history: History) -> Advance:
    return Advance(
        status, lambda: sweep.state, lambda: _record(history, sweep.converged), sweep.snapshot
    )


def _record(history: History, converged: bool) -> Record:
    return {"sweeps": history.sweeps, "converged": bool(converged), "history": history.rows()}


def status_of(row: Record) -> str:
    return ", ".join(text.format(row[k]) for k, text in _SHOWN.items() if row.get(k) is not None)


def history_bytes(sweeps: int, numbers_in_lists: int = 0) -> int:
    return min(sweeps, MOST_ROWS) * (_BYTES_PER_ROW + 80 * numbers_in_lists)


def require_room(title: str, peak_bytes: int, setting: Setting) -> None:
    if peak_bytes > setting.memory:
        advice = "Lower bond_dim, use a single-precision dtype, or allow more memory."
        raise TooLargeError(title, peak_bytes, advice)


Value = TypeVar("Value")


def listed(values: Value | list[Value] | None) -> Sequence[Value]:
    return values if isinstance(values, list) else [] if values is None else [values]
