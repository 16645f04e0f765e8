"""The ground state by sweeps of local eigenproblems: DMRG, and its form for a periodic MPS."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import index
from typing import NamedTuple

import numpy as np

from tnsp_gpu.mps import gauge, rivals
from tnsp_gpu.mps.mpo import HostArray, once_each, operator_arrays, working_dtype
from tnsp_gpu.mps.ring import RingSweeper
from tnsp_gpu.mps.state import LineState
from tnsp_gpu.mps.suitability import require_suitable
from tnsp_gpu.mps.sweeping import OpenSweeper, Progress, width
from tnsp_gpu.networks import Snapshot
from tnsp_gpu.networks.state import require_bond_dim
from tnsp_gpu.physics import Model
from tnsp_gpu.tensor import Tensor
from tnsp_gpu.tensor.dtypes import complex_dtype, epsilon

DEFAULT_SWEEPS = 40
# What the default tolerance allows the energy per site to change by, in units of the model's scale.
_OPEN_RESOLUTION, _RING_RESOLUTION = 1e-10, 1e-7
_SHARE_OF_TRUNCATION = 0.3
_DISTURBANCE = 0.03
_RIVAL_SWEEPS = 8
_FIRST_OPEN_WIDTH, _FIRST_RING_WIDTH = 8, 2


class _Place(NamedTuple):
    """Where the next sweep starts."""

    progress: Progress = Progress()
    stage: int = 0
    """How many of the bond dimensions are finished."""
    sweeps: int = 0
    """How many the current one has had."""
    had_product: bool = False
    """Whether the sweeps have already started again from the best product state."""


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
        start = self._start
        if not start._is_closed:
            return start._on_line(start._line, *gauge.weighed(self._nodes))
        state = replace(start._on_line(start._line, self._nodes).normalised(), log_scale=0.0)
        return state.astype(complex_dtype(start.dtype) if state.dtype.kind == "c" else start.dtype)

    def snapshot(self) -> Snapshot:
        """What `dmrg` takes as `resume`, to go on after this sweep."""
        progress, *place = self._place
        return Snapshot({"progress": progress._asdict(), "place": place}, {"nodes": self._nodes})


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
    return _Run(state, model, bond_dims, sweeps, tolerance, seed).records(resume)


@dataclass
class _Run:
    """It counts energy in units of the model's scale, so that no threshold depends on the units."""

    start: LineState
    model: Model
    bond_dims: Sequence[int]
    sweeps: int
    tolerance: float | None
    seed: int

    def records(self, resume: Snapshot | None) -> Iterator[DMRGSweep]:
        if resume is None:
            place, sweeper = _Place(), self._sweeper(self._first_nodes())
        else:
            place = _Place(Progress(**resume.values["progress"]), *resume.values["place"])
            sweeper = self._sweeper([n.to(self.start.device) for n in resume.tensors["nodes"]])
        del resume
        count, scale = len(sweeper.nodes), self.model.energy_scale
        while place.stage < len(self.bond_dims):
            bond_dim = self.bond_dims[place.stage]
            if width(sweeper.nodes) > bond_dim:
                sweeper = self._sweeper(self._cut(sweeper.nodes, bond_dim))
            limit = _next_limit(width(sweeper.nodes), bond_dim, self.sweeps - place.sweeps)
            progress = sweeper.sweep(place.progress, limit)
            aim = self._aim(progress, limit == bond_dim)
            settled = max(progress.change, progress.unresolved) < aim
            is_last = place.stage == len(self.bond_dims) - 1
            had_product = place.had_product
            if settled and is_last and (winner := self._better(sweeper, progress, bond_dim)):
                sweeper, progress = winner
                is_product = width(sweeper.nodes) == 1
                settled = progress.change < aim or (is_product and had_product)
                had_product |= is_product

            place = _Place(progress, place.stage, place.sweeps + 1, had_product)
            if settled or place.sweeps >= self.sweeps:
                place = _Place(progress, place.stage + 1)
            assert progress.energy is not None
            energy, nodes = scale * progress.energy, sweeper.nodes
            yield DMRGSweep(
                energy,
                energy / count,
                width(nodes),
                scale * progress.change,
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

        return once_each(scaled, operator_arrays(self.start._line, self.model))

    @cached_property
    def _resolution(self) -> float:
        if self.tolerance is not None:
            return self.tolerance / self.model.energy_scale
        if self.start._is_closed:
            return _RING_RESOLUTION
        length = min(max(len(self.start.nodes), 10), 100)  # short lines afford more digits
        return max(_OPEN_RESOLUTION * length / 100, 2 * epsilon(self.start.dtype))

    def _aim(self, progress: Progress, is_full: bool = True) -> float:
        if self.tolerance is not None or not is_full:
            return self._resolution
        return max(self._resolution, _SHARE_OF_TRUNCATION * progress.truncation)

    def _sweeper(self, nodes: Sequence[Tensor]) -> OpenSweeper | RingSweeper:
        if self.start._is_closed:
            return RingSweeper(self._arrays, nodes, self.seed)
        return OpenSweeper(self._arrays, nodes, self._resolution)

    def _first_nodes(self) -> list[Tensor]:
        start, closed = self.start, self.start._is_closed
        nodes = start._double_nodes() if closed else start._along_line()
        nodes = [node.astype(working_dtype(node.dtype, self.model)) for node in nodes]
        if start.bond_dim == 1:  # it may be an eigenstate, or have a symmetry that the best lacks
            size = min(_FIRST_RING_WIDTH if closed else _FIRST_OPEN_WIDTH, self.bond_dims[0])
            return gauge.padded(nodes, size, _DISTURBANCE, self.seed, closed)
        return gauge.orthogonalised(nodes, "left", closed)[0]

    def _cut(self, nodes: Sequence[Tensor], bond_dim: int) -> list[Tensor]:
        return (gauge.ring_form if self.start._is_closed else gauge.schmidt_form)(nodes, bond_dim)[
            0
        ]

    def _better(
        self, sweeper: OpenSweeper | RingSweeper, own: Progress, bond_dim: int
    ) -> tuple[OpenSweeper | RingSweeper, Progress] | None:
        """A rival of lower energy, if one can be found. Its `change` is by how much it wins."""
        assert own.energy is not None
        nodes, count = sweeper.nodes, len(sweeper.nodes)
        bar = own.energy - count * self._aim(own)
        limit = min(bond_dim, 2 * width(nodes))
        sweeper.release()
        product, energy = rivals.product_rival(self.start._line, self.model, nodes[0])
        energy /= self.model.energy_scale
        if energy < own.energy - 100 * count * epsilon(nodes[0].dtype):
            return self._sweeper(product), Progress(energy, (own.energy - energy) / count)
        for kicked in rivals.neighbouring_sectors(self.model, nodes, self.start._is_closed):
            rival, progress = self._sweeper(kicked), Progress()
            for _ in range(_RIVAL_SWEEPS):
                progress = rival.sweep(progress, limit)
                assert progress.energy is not None
                if progress.energy < bar:
                    return rival, progress._replace(change=(own.energy - progress.energy) / count)
                if progress.energy - 10 * count * progress.change > bar:
                    break
        return None


def _next_limit(size: int, bond_dim: int, sweeps_left: int) -> int:
    """Links double in each sweep, since small ones settle the long wavelengths cheaply.

    They grow faster if they would not be full two sweeps before the last.
    """
    limit = bond_dim
    for _ in range(min(sweeps_left - 2, bond_dim.bit_length())):
        if limit <= 2 * size:
            break
        limit = -(-limit // 2)
    return limit
