"""Imaginary time from several starts in turn.

An evolution keeps every symmetry of its start, and stays near a local minimum. The other starts are
the best product state, and copies of it with every spin turned at random, which have no symmetry.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from tnsp_gpu.api.loading import state_from_snapshot, state_to_snapshot
from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.job.methods.base import Advance, Resume, Work
from tnsp_gpu.job.records import Record
from tnsp_gpu.networks import Snapshot, State

_DETOUR = 50  # sweeps


class Start(NamedTuple):
    name: str
    state: Callable[[], State] | None
    """None for the state that the step got."""
    work: Work


@dataclass(frozen=True)
class Restarts:
    """The `Work` that evolves each start, and keeps the result of lowest energy."""

    starts: Sequence[Start]
    energy_of: Callable[[Any, Record], float | None]
    """Per site, from an evolution's last state and record. None if it cannot be told."""
    margin: float | None
    """By how much a later start must be lower to be kept. None to keep the first."""
    is_given_random: bool

    def __call__(self, state: State, ranks: Ranks, resume: Resume | None) -> Iterator[Advance]:
        outcomes: list[Record] = []
        kept, record = state, {}
        if resume is not None and "restarts" in resume.snapshot.values:
            values, tensors = resume.snapshot
            outcomes, record, trial = values["restarts"]
            parts = {key: tensors[f"trial.{key}"] for key in ("nodes", "weights")}
            state = state_from_snapshot(Snapshot(trial, parts), state.lattice).to(state.device)

        for start in self.starts[len(outcomes) :]:
            if start.state is not None and resume is None:
                state = start.state()
            for advance in start.work(state, ranks, resume):
                if advance.snapshot is None:
                    break
                yield (
                    _beside(advance, start.name, kept, [outcomes, record]) if outcomes else advance
                )
            assert advance.state is not None
            end, found, resume = advance.state(), advance.record(), None
            outcome = {"start": start.name, "energy_per_site": self.energy_of(end, found)}
            outcome |= {key: found[key] for key in ("bond_dim", "sweeps", "converged")}
            is_kept = all(self._is_better(outcome, other) for other in outcomes if other["kept"])
            if is_kept:
                kept, record = end, found
                outcomes = [other | {"kept": False} for other in outcomes]
            outcomes = [*outcomes, outcome | {"kept": is_kept}]
        yield Advance("", lambda: kept, lambda: record | {"starts": outcomes}, None)

    def _is_better(self, new: Record, old: Record) -> bool:
        """Of two that are as low, the earlier wins, unless the later is the cleaner."""
        if self.margin is None:
            return False
        gain = float(old["energy_per_site"] - new["energy_per_site"])
        # A long way to the same energy leaves useless loops in the bonds.
        is_detour = self.is_given_random or old["sweeps"] > 2 * new["sweeps"] + _DETOUR
        is_direct = new["start"] == "product" and is_detour
        is_cleaner = new["converged"] and (is_direct or not old["converged"])
        return gain > (-self.margin if is_cleaner else self.margin)


def _beside(advance: Advance, name: str, kept: State, earlier: list[Any]) -> Advance:
    """The job's state stays the best so far, and the one on trial goes into the snapshot."""
    snapshot = partial(_snapshot, advance, earlier)
    return Advance(f"{name} start, {advance.status}", lambda: kept, advance.record, snapshot)


def _snapshot(advance: Advance, earlier: list[Any]) -> Snapshot:
    assert advance.snapshot is not None
    assert advance.state is not None
    (values, tensors), trial = advance.snapshot(), state_to_snapshot(advance.state())
    return Snapshot(
        {**values, "restarts": [*earlier, trial.values]},
        {**tensors, **{f"trial.{key}": group for key, group in trial.tensors.items()}},
    )
