"""Following a Trotter schedule: which step comes next, and when one is finished."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

from tnsp_gpu.physics.trotter import Schedule


class Position(NamedTuple):
    """Where in its schedule the next sweep starts. Checkpoints hold these fields by name."""

    stage: int = 0
    """How many of the schedule's steps are finished."""
    sweeps: int = 0
    """How many the current step has had."""
    elapsed: float = 0.0
    converged: bool = True
    """This and `elapsed` are of the finished steps."""

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Self:
        """From a mapping that may hold other values too."""
        return cls(*(stored[name] for name in cls._fields))


class Progress(NamedTuple):
    """What every evolution reports of a sweep."""

    step: float
    time: float
    change: float
    converged: bool
    position: Position


def follow(
    schedule: Schedule, position: Position, sweep: Callable[[float], float]
) -> Iterator[Progress]:
    """The rest of `schedule`. `sweep` evolves its state by a step, and says how much it changed."""
    while position.stage < len(schedule.steps):
        step, sweeps = schedule.steps[position.stage], position.sweeps + 1
        change = sweep(step)
        settled = schedule.tolerance is not None and change < schedule.tolerance
        converged = position.converged and (settled or schedule.tolerance is None)
        time = position.elapsed + sweeps * step
        if settled or sweeps >= schedule.sweeps:
            position = Position(position.stage + 1, 0, time, converged)
        else:
            position = position._replace(sweeps=sweeps)
        yield Progress(step, time, change, converged, position)
