"""The ground state by sweeps of local eigenproblems: DMRG, and its form for a periodic MPS."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import index
from typing import NamedTuple

import numpy as np

from tnsp_gpu.mps import gauge, rivals
from tnsp_gpu.mps.costs import require_suitable
from tnsp_gpu.mps.mpo import HostArray, once_each, operator_arrays, working_dtype
from tnsp_gpu.mps.ring import RingSweeper
from tnsp_gpu.mps.state import LineState
from tnsp_gpu.mps.sweeping import OpenSweeper, Progress
from tnsp_gpu.networks import Snapshot
from tnsp_gpu.networks.state import require_bond_dim
from tnsp_gpu.physics import Model
from tnsp_gpu.tensor import Tensor
from tnsp_gpu.tensor.dtypes import epsilon

DEFAULT_SWEEPS = 40
# What the default tolerance allows the energy per site to change by, in units of the model's scale.
_OPEN_RESOLUTION, _RING_RESOLUTION = 1e-11, 1e-7
_SHARE_OF_TRUNCATION = 0.3
DISTURBANCE = 0.03
_RIVAL_SWEEPS = 8


class _Place(NamedTuple):
    """Where the next sweep starts."""

    progress: Progress = Progress()
    stage: int = 0
    """How many of the bond dimensions are finished."""
    sweeps: int = 0
    """How many the current one has had."""


@dataclass(frozen=True)
class DMRGSweep:
    """The record of one sweep there and back. It holds the state, so keep only those you need."""

    energy: float
    energy_per_site: float
    bond_dim: int
    """The size that the largest link has reached."""
    change: float
    """By how much this sweep changed the energy per site."""
    discarded: float
    """The largest share of the squared norm that a link dropped when it was last truncated."""
    converged: bool
    """Whether the last of the bond dimensions has met the tolerance."""
    _start: LineState = field(repr=False)
    _nodes: Sequence[Tensor] = field(repr=False)
    _place: _Place = field(repr=False)

    @cached_property
    def state(self) -> LineState:
        state = self._start.on_line(self._start.line, self._nodes)
        state = state.normalised() if state.is_closed else state.canonical(state.line.sites[0])
        precision = np.result_type(self._start.dtype, np.complex64)
        return replace(state, log_scale=0.0).astype(
            precision if state.dtype.kind == "c" else self._start.dtype
        )

    def snapshot(self) -> Snapshot:
        """What `dmrg` takes as `resume`, to go on after this sweep."""
        record = [self.energy, self.bond_dim, self.change, self.discarded, self.converged]
        progress, *place = self._place
        values = {"record": record, "progress": progress._asdict(), "place": place}
        return Snapshot(values, {"nodes": self._nodes})


def restored_dmrg(state: LineState, snapshot: Snapshot) -> DMRGSweep:
    """The record that gave `snapshot`, in a run that started from `state`."""
    energy, bond_dim, change, discarded, converged = snapshot.values["record"]
    nodes = [node.to(state.device) for node in snapshot.tensors["nodes"]]
    place = _Place(Progress(**snapshot.values["progress"]), *snapshot.values["place"])
    per_site = energy / len(nodes)
    return DMRGSweep(energy, per_site, bond_dim, change, discarded, converged, state, nodes, place)


def dmrg(
    state: LineState,
    model: Model,
    *,
    bond_dim: int | Sequence[int] | None = None,
    sweeps: int = DEFAULT_SWEEPS,
    tolerance: float | None = None,
    seed: int = 0,
    resume: Snapshot | None = None,
) -> Iterator[DMRGSweep]:
    """Lower the energy from `state`, and yield a record after each sweep.

    Each value of `bond_dim`, by default the state's, gets `sweeps` sweeps, or fewer once a sweep
    changes the energy per site by less than `tolerance`. By default that is a small part of the
    error that the truncation leaves. A product state is first disturbed at random, from `seed`.
    With the same arguments and a record's `snapshot()` as `resume`, it yields the records that
    followed that one.
    """
    require_suitable(state, model, "dmrg")
    schedule = state.bond_dim if bond_dim is None else bond_dim
    bond_dims = [index(n) for n in (schedule if np.iterable(schedule) else [schedule])]
    if not bond_dims:
        raise ValueError("bond_dim needs at least one value")
    require_bond_dim(min(bond_dims))
    if index(sweeps) < 1:
        raise ValueError(f"sweeps must be at least 1, not {sweeps}")
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"tolerance must be above 0, not {tolerance}")
    if index(seed) < 0:
        raise ValueError(f"seed must be at least 0, not {seed}")
    run = _Run(state, model, bond_dims, sweeps, tolerance, seed)
    return run.records(None if resume is None else restored_dmrg(state, resume))


@dataclass
class _Run:
    """It counts energy in units of the model's scale, so that no threshold depends on the units."""

    start: LineState
    model: Model
    bond_dims: Sequence[int]
    sweeps: int
    tolerance: float | None
    seed: int

    def records(self, last: DMRGSweep | None) -> Iterator[DMRGSweep]:
        place = _Place() if last is None else last._place
        sweeper = self._sweeper(self._first_nodes() if last is None else last._nodes)
        del last
        count, scale = len(sweeper.nodes), self.model.energy_scale
        while place.stage < len(self.bond_dims):
            before, bond_dim = place.progress, self.bond_dims[place.stage]
            if not place.sweeps:
                before = before._replace(is_final=False)
                if max(node.dim("right") for node in sweeper.nodes) > bond_dim:
                    sweeper = self._sweeper(self._cut(sweeper.nodes, bond_dim))
            progress = sweeper.sweep(before, bond_dim, self._resolution)
            settled = progress.is_final and _change(before, progress, count) < self._aim(progress)
            is_last = place.stage == len(self.bond_dims) - 1
            if settled and is_last and (winner := self._better(sweeper, progress, bond_dim)):
                (sweeper, progress), settled = winner, False

            place = _Place(progress, place.stage, place.sweeps + 1)
            if settled or place.sweeps >= self.sweeps:
                place = _Place(progress, place.stage + 1)
            assert progress.energy is not None
            energy, nodes = scale * progress.energy, sweeper.nodes
            yield DMRGSweep(
                energy,
                energy / count,
                max(node.dim("right") for node in nodes),
                scale * _change(before, progress, count),
                progress.discarded,
                settled and is_last,
                self.start,
                nodes,
                place,
            )

    @cached_property
    def _arrays(self) -> list[HostArray]:
        scale = self.model.energy_scale

        def scaled(array: HostArray) -> HostArray:
            array = array.copy()
            array[:-1, -1] /= scale
            return array

        return once_each(scaled, operator_arrays(self.start.line, self.model))

    @cached_property
    def _resolution(self) -> float:
        if self.tolerance is not None:
            return self.tolerance / self.model.energy_scale
        if self.start.is_closed:
            return _RING_RESOLUTION
        return max(_OPEN_RESOLUTION, 2 * epsilon(self.start.dtype))

    def _aim(self, progress: Progress) -> float:
        if self.tolerance is not None:
            return self._resolution
        return max(self._resolution, _SHARE_OF_TRUNCATION * progress.truncation)

    def _sweeper(self, nodes: Sequence[Tensor]) -> OpenSweeper | RingSweeper:
        if self.start.is_closed:
            return RingSweeper(self._arrays, nodes, self.seed)
        return OpenSweeper(self._arrays, nodes)

    def _first_nodes(self) -> list[Tensor]:
        start, closed = self.start, self.start.is_closed
        nodes = start.double_nodes() if closed else start.along_line()
        nodes = [node.astype(working_dtype(node.dtype, self.model)) for node in nodes]
        if start.bond_dim == 1:  # it may be an eigenstate, or have a symmetry that the best lacks
            return gauge.padded(nodes, min(2, self.bond_dims[0]), DISTURBANCE, self.seed, closed)
        return gauge.orthogonalised(nodes, "left", closed)[0]

    def _cut(self, nodes: Sequence[Tensor], bond_dim: int) -> list[Tensor]:
        return (gauge.ring_form if self.start.is_closed else gauge.schmidt_form)(nodes, bond_dim)[0]

    def _better(
        self, sweeper: OpenSweeper | RingSweeper, own: Progress, bond_dim: int
    ) -> tuple[OpenSweeper | RingSweeper, Progress] | None:
        """A rival of lower energy, if one can be found."""
        assert own.energy is not None
        nodes, count = sweeper.nodes, len(sweeper.nodes)
        bar = own.energy - count * self._aim(own)
        sweeper.release()
        product, energy = rivals.product_rival(self.start.line, self.model, nodes[0])
        if (energy := energy / self.model.energy_scale) < bar:
            return self._sweeper(product), Progress(energy)
        for kicked in rivals.neighbouring_sectors(self.model, nodes, self.start.is_closed):
            rival, progress = self._sweeper(kicked), Progress()
            for _ in range(_RIVAL_SWEEPS):
                progress = rival.sweep(progress, bond_dim, self._resolution)
                assert progress.energy is not None
                if progress.energy < bar:
                    return rival, progress
                if progress.energy - 10 * count * progress.gain > bar:
                    break
        return None


def _change(before: Progress, after: Progress, count: int) -> float:
    """Of the energy per site. The first sweep has only its way back to go by."""
    if before.energy is None or after.energy is None:
        return after.gain
    return abs(before.energy - after.energy) / count
