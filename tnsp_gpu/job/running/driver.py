"""Running the steps of a plan, with a checkpoint now and then, on a signal and on a failure."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

from tnsp_gpu.api.loading import state_from_snapshot, state_to_snapshot
from tnsp_gpu.backend import get_backend
from tnsp_gpu.backend.ranks import ALONE
from tnsp_gpu.job.cautions import cautions_of_steps
from tnsp_gpu.job.cautions.dynamics import energy_drift
from tnsp_gpu.job.methods.base import Advance, Resume
from tnsp_gpu.job.output.checkpoint import Checkpoint
from tnsp_gpu.job.output.folder import Output
from tnsp_gpu.job.planning import Plan
from tnsp_gpu.job.records import Record, headline, versions
from tnsp_gpu.job.running.mpi import RankGroup
from tnsp_gpu.job.running.progress import Progress
from tnsp_gpu.job.running.signals import Signals, Stopped
from tnsp_gpu.networks import State

# By default a run saves as often as it can at this share of its time, within these bounds.
_SHARE_OF_TIME = 0.01
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 10.0, 1800.0


class _ResumePoint(NamedTuple):
    """A point to go on from. It is replaced whole, since a signal can come at any time."""

    finished: list[Record]
    state: Callable[[], State] | None = None
    """None before the first step."""
    advance: Advance | None = None
    """The last of the step in progress."""
    seconds: float = 0.0
    """Spent on that step."""


class StepDriver:
    def __init__(
        self,
        plan: Plan,
        identity: Record,
        output: Output | None,
        group: RankGroup,
        signals: Signals,
        progress: Progress,
    ) -> None:
        self._plan, self._identity, self._output = plan, identity, output
        self._group, self._signals, self._progress = group, signals, progress
        self._backend = get_backend(plan.device.device)
        self._started, self._earlier_peak = time.perf_counter(), 0
        self._point = _ResumePoint([])
        self._saved_state: Callable[[], State] | None = None
        self._is_saved, self._due = False, 0.0

    def resume_from(self, checkpoint: Checkpoint | None) -> None:
        if checkpoint is None or checkpoint.state is None:
            return
        result, finished = checkpoint.result, checkpoint.finished_steps
        self._started -= result["seconds"]
        self._earlier_peak = result["peak_memory_bytes"]
        # Finished steps keep the values that were chosen for them, perhaps on another machine.
        self._identity["job"]["step"][: len(finished)] = result["job"]["step"][: len(finished)]
        state = state_from_snapshot(checkpoint.state, self._plan.problem.lattice)
        self._finish_with(finished, state)
        if checkpoint.is_result:
            self._saved_state = self._point.state
        where = f"after step {len(finished)}"
        if checkpoint.snapshot is not None:
            record, snapshot = dict(result["steps"][-1]), checkpoint.snapshot
            if record.pop("title") == self._plan.steps[len(finished)].title:
                is_changed = record["method"] != "measure" and record["sweeps"]
                own = self._point.state if is_changed else None
                advance = Advance("", own, lambda: record, lambda: snapshot)
                self._point = self._point._replace(advance=advance, seconds=record.pop("seconds"))
                where = f"in step {len(finished) + 1}, after sweep {record['sweeps']}"
        self._progress.note(f"resuming {where}")

    def run(self) -> Record:
        device, ranks = self._plan.device, self._group.ranks.size
        self._progress.note(
            f"running on {device.device}{f', with {ranks} ranks' * (ranks > 1)}: {device.reason}"
        )
        for caution in self._plan.cautions:
            self._progress.note(f"caution: {caution}")
        self._save(with_state=False)  # marks the folder, and finds a full disk before the work
        try:
            if self._point.state is None:
                self._finish_with([], self._plan.problem.initial_state(device.device))
            while len(self._point.finished) < len(self._plan.steps):
                self._run_step()
        except (Stopped, KeyboardInterrupt):
            self._save()
            raise
        except OSError:  # from saving, which must not be tried again at the cost of a checkpoint
            raise
        except Exception as error:
            self._save_after(error)
            raise
        with self._signals.held():
            self._save(is_last=True)
            result = self._result(self._point)
            found = cautions_of_steps(self._plan.problem, self._point.finished)
            result["cautions"] = [*self._plan.cautions, *found]
            if self._output is not None:
                self._output.finish(result)
        return result

    def _run_step(self) -> None:
        finished, current, last, earlier_seconds = self._point
        number, started = len(finished), time.perf_counter() - earlier_seconds
        step = self._plan.steps[number]
        assert current is not None
        resume = last and last.snapshot and Resume(last.snapshot(), last.record())
        self._progress.begin(
            f"{number + 1}/{len(self._plan.steps)} {step.title}",
            step.sweeps,
            resume.record["sweeps"] if resume else 0,
        )
        with ExitStack() as stack:
            stack.callback(self._progress.end)
            ranks = ALONE
            if step.is_shared:
                ranks = stack.enter_context(self._group.sharing(step.work, current(), resume))
            advances = step.work(current(), ranks, resume)
            del last, resume
            for advance in advances:
                if advance.snapshot is not None:
                    seconds = time.perf_counter() - started
                    state = advance.state or current
                    self._point = _ResumePoint(finished, state, advance, seconds)
                    self._is_saved = False
                    self._progress.advance(advance.status)
                    self._save_if_due()
        record = {"method": step.method, "seconds": time.perf_counter() - started}
        finished = [*finished, record | advance.record()]
        if "contraction" in finished[-1]:
            finished[-1]["energy_drift"] = energy_drift(self._plan.problem.steps, finished)
        if advance.state is None:
            self._point, self._is_saved = _ResumePoint(finished, current), False
        else:
            self._finish_with(finished, advance.state())
        if len(finished) < len(self._plan.steps):
            self._save_if_due()

    def _finish_with(self, finished: list[Record], state: State) -> None:
        """Every step gets its state as if from a file, so that one appended later gets the same."""
        state = state.astype(self._plan.problem.dtype).to(self._backend.device)
        stored = state_from_snapshot(state_to_snapshot(state), state.lattice)
        self._point, self._is_saved = _ResumePoint(finished, lambda: stored), False

    def _save_if_due(self) -> None:
        self._signals.check()
        if time.perf_counter() >= self._due:
            self._save()
            self._signals.check()

    def _save(self, *, with_state: bool = True, is_last: bool = False) -> None:
        if self._output is None or (self._is_saved and self._saved_state is self._point.state):
            return
        with self._signals.held():
            started, point = time.perf_counter(), self._point
            result, advance = self._result(point), point.advance
            state = point.state() if point.state else None
            snapshot = advance.snapshot() if advance and advance.snapshot else None
            is_new = with_state and point.state is not self._saved_state
            self._output.save(
                Checkpoint(result, None if state is None else state_to_snapshot(state), snapshot),
                state if is_new else None,
            )
            if not is_last:
                self._output.show_progress(result)
            self._is_saved = True
            self._saved_state = point.state if with_state else self._saved_state
            self._due = time.perf_counter() + self._interval(time.perf_counter() - started)

    def _interval(self, seconds_to_save: float) -> float:
        affordable = min(
            max(seconds_to_save / _SHARE_OF_TIME, _SHORTEST_INTERVAL), _LONGEST_INTERVAL
        )
        return self._plan.problem.interval or affordable

    def _save_after(self, error: Exception) -> None:
        """A step that has left nothing, or a measurement that would fail again, may be changed."""
        advance = self._point.advance
        if advance is None or (
            advance.state is None
            and (isinstance(error, ArithmeticError) or not advance.record()["sweeps"])
        ):
            self._point = _ResumePoint(*self._point[:2])
            job = self._identity["job"]
            self._identity["job"] = job | {"step": job["step"][: len(self._point.finished)]}
            self._is_saved = False
        try:
            self._save()
        except (OSError, MemoryError) as second:
            logging.getLogger("tnsp_gpu").warning("no checkpoint after %r: %s", error, second)

    def _result(self, point: _ResumePoint) -> Record:
        steps, identity = point.finished, dict(self._identity)
        if point.advance is not None:
            # An appended step can make the state complex between two steps, but not within one.
            identity["automatic"] = [key for key in identity["automatic"] if key != "state.dtype"]
            step = self._plan.steps[len(steps)]
            record = {"method": step.method, "seconds": point.seconds, "title": step.title}
            steps = [*steps, point.advance.record() | record]
        return {
            **headline(steps),
            "sector": point.state and point.state().sector,
            "cautions": self._plan.cautions,
            "steps": steps,
            **identity,
            "device": self._backend.device,
            "ranks": self._group.ranks.size,
            "backend": self._backend.describe(),
            "versions": dict(versions()),
            "seconds": time.perf_counter() - self._started,
            "peak_memory_bytes": max(self._backend.peak_memory(), self._earlier_peak),
        }
