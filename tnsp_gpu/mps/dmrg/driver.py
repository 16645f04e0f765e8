"""The ground state by sweeps of local eigenproblems: DMRG, and its form for a periodic MPS."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import index
from typing import NamedTuple

import numpy as np

from tnsp_gpu.backend import DType
from tnsp_gpu.mps import gauge
from tnsp_gpu.mps.dmrg import restarts
from tnsp_gpu.mps.dmrg.open_chain import OpenSweeper, SweepStatistics, width
from tnsp_gpu.mps.dmrg.periodic import RingSweeper
from tnsp_gpu.mps.dmrg.tuning import TUNING
from tnsp_gpu.mps.mpo import MPOSite, mpo_sites, working_dtype
from tnsp_gpu.mps.state import LineState
from tnsp_gpu.mps.support import require_suitable
from tnsp_gpu.networks import Snapshot
from tnsp_gpu.networks.state import require_bond_dim
from tnsp_gpu.physics import Model
from tnsp_gpu.tensor import Tensor
from tnsp_gpu.tensor.dtypes import complex_dtype, epsilon

DEFAULT_SWEEPS = 40

Sweeper = OpenSweeper | RingSweeper


class _ResumePoint(NamedTuple):
    """Where the next sweep starts."""

    progress: SweepStatistics = SweepStatistics()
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
    """The size that the largest bond has reached."""
    change: float
    """By how much this sweep changed the energy per site."""
    discarded: float
    """The largest share of the squared norm that a bond dropped when it was last truncated."""
    converged: bool
    """Whether the last of the bond dimensions has met the tolerance."""
    _start: LineState = field(repr=False)
    _nodes: Sequence[Tensor] = field(repr=False)
    _point: _ResumePoint = field(repr=False)

    @cached_property
    def state(self) -> LineState:
        start = self._start
        if not start._is_closed:
            return start._on_line(start._line, *gauge.to_schmidt_basis(self._nodes))
        state = replace(start._on_line(start._line, self._nodes).normalised(), log_scale=0.0)
        return state.astype(complex_dtype(start.dtype) if state.dtype.kind == "c" else start.dtype)

    def snapshot(self) -> Snapshot:
        """What `dmrg` takes as `resume`, to go on after this sweep."""
        progress, *point = self._point
        return Snapshot({"progress": progress._asdict(), "place": point}, {"nodes": self._nodes})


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
    """It works on the reduced model, so that no threshold depends on the units or on a constant."""

    start: LineState
    model: Model
    bond_dims: Sequence[int]
    sweeps: int
    tolerance: float | None
    seed: int

    def records(self, resume: Snapshot | None) -> Iterator[DMRGSweep]:
        if resume is None:
            point, sweeper = _ResumePoint(), self._sweeper(self._first_nodes())
        else:
            progress = SweepStatistics(**resume.values["progress"])
            point = _ResumePoint(progress, *resume.values["place"])
            sweeper = self._sweeper([n.to(self.start.device) for n in resume.tensors["nodes"]])
        del resume
        count, scale = len(sweeper.nodes), self.model.energy_scale
        constant = self.model._constant(self.start.lattice)
        while point.stage < len(self.bond_dims):
            bond_dim = self.bond_dims[point.stage]
            if width(sweeper.nodes) > bond_dim:
                sweeper = self._sweeper(gauge.cut(sweeper.nodes, bond_dim, self.start._is_closed))
            limit = _next_limit(width(sweeper.nodes), bond_dim, self.sweeps - point.sweeps)
            progress = sweeper.sweep(point.progress, limit)
            aim = self._aim(progress, limit == bond_dim)
            settled = max(progress.change, progress.unresolved) < aim
            settled = settled and not self._gains_quickly(point.progress, progress)
            is_last = point.stage == len(self.bond_dims) - 1
            had_product = point.had_product
            # Sweeps can also creep for ever in a poor state.
            is_due = settled or (point.sweeps >= TUNING.patience and point.sweeps.bit_count() == 1)
            if is_due and is_last and (winner := self._better(sweeper, progress, bond_dim)):
                sweeper, progress = winner
                is_product = width(sweeper.nodes) == 1
                settled &= progress.change < aim or (is_product and had_product)
                had_product |= is_product

            point = _ResumePoint(progress, point.stage, point.sweeps + 1, had_product)
            if settled or point.sweeps >= self.sweeps:
                point = _ResumePoint(progress, point.stage + 1)
            assert progress.energy is not None
            energy, nodes = scale * progress.energy + constant, sweeper.nodes
            yield DMRGSweep(
                energy,
                energy / count,
                width(nodes),
                scale * progress.change,
                progress.discarded,
                settled and is_last,
                self.start,
                nodes,
                point,
            )

    @cached_property
    def _mpo(self) -> list[MPOSite]:
        start = self.start
        return mpo_sites(start._line, self.model._reduced, self._dtype, start.device)

    @cached_property
    def _dtype(self) -> DType:
        least = np.float64 if self.start._is_closed else np.float32
        return working_dtype(np.result_type(self.start.dtype, least), self.model)

    @cached_property
    def _resolution(self) -> float:
        if self.tolerance is not None:
            return self.tolerance / self.model.energy_scale
        if self.start._is_closed:
            return TUNING.ring_resolution
        shortest, longest = TUNING.lengths
        length = min(max(len(self.start.nodes), shortest), longest)
        return max(TUNING.open_resolution * length / longest, 2 * epsilon(self.start.dtype))

    def _aim(self, progress: SweepStatistics, is_full: bool = True) -> float:
        if self.tolerance is not None or not is_full:
            return self._resolution
        return max(self._resolution, TUNING.share_of_truncation * progress.truncation)

    def _gains_quickly(self, before: SweepStatistics, after: SweepStatistics) -> bool:
        """A ring's default tolerance is made for slow progress. Quick progress goes further."""
        is_default = self.start._is_closed and self.tolerance is None
        return is_default and TUNING.fine_ring_resolution < after.change < before.change / 2

    def _sweeper(self, nodes: Sequence[Tensor]) -> Sweeper:
        if self.start._is_closed:
            return RingSweeper(self._mpo, nodes, self.seed)
        return OpenSweeper(self._mpo, nodes, self._resolution)

    def _first_nodes(self) -> list[Tensor]:
        start, closed = self.start, self.start._is_closed
        nodes = [node.astype(self._dtype) for node in start._along_line()]
        if start.bond_dim == 1:  # it may be an eigenstate, or have a symmetry that the best lacks
            first = TUNING.first_ring_bond if closed else TUNING.first_open_bond
            size = min(first, self.bond_dims[0])
            return gauge.padded(nodes, size, TUNING.disturbance, self.seed, closed)
        return gauge.orthogonalised(nodes, "left", closed)[0]

    def _better(
        self, sweeper: Sweeper, own: SweepStatistics, bond_dim: int
    ) -> tuple[Sweeper, SweepStatistics] | None:
        """A state of lower energy, if one can be found. Its `change` is by how much it wins."""
        assert own.energy is not None
        nodes, count = sweeper.nodes, len(sweeper.nodes)
        limit = min(bond_dim, 2 * width(nodes))
        sweeper.environments.clear()  # the next sweep builds the same ones again
        line, model = self.start._line, self.model._reduced
        product, energy = restarts.best_product(line, model, nodes[0])
        if energy < own.energy - TUNING.product_margin * count * epsilon(nodes[0].dtype):
            return self._sweeper(product), SweepStatistics(energy, (own.energy - energy) / count)
        for start, margin in self._trials(nodes, own, limit):
            bar = own.energy - count * margin
            trial, progress = self._sweeper(start), SweepStatistics()
            for _ in range(TUNING.trial_sweeps):
                progress = trial.sweep(progress, limit)
                assert progress.energy is not None
                if progress.energy < bar:
                    return trial, progress._replace(change=(own.energy - progress.energy) / count)
                is_hopeless = progress.energy - TUNING.hope * count * progress.change > bar
                if is_hopeless or restarts.is_same_state(nodes, trial.nodes):
                    break
        return None

    def _trials(
        self, nodes: Sequence[Tensor], own: SweepStatistics, bond_dim: int
    ) -> Iterator[tuple[list[Tensor], float]]:
        """States to sweep from, each with the energy per site by which it has to win."""
        line, model, aim = self.start._line, self.model._reduced, self._aim(own)
        margin = min(aim, TUNING.fine_ring_resolution) if line.closed else aim
        # Any sum of two truncated states wins back some of their error.
        gain = len(nodes) * max(margin, TUNING.gain_of_truncation * own.truncation)
        if bond_dim > 1 and (image := restarts.best_image(line, model, nodes, gain)):
            with suppress(ArithmeticError):  # the two halves may cancel
                yield self._symmetrised(nodes, image, bond_dim), margin
        # Only a disturbed product on a plain chain is sure to have had every sector to choose from.
        is_plain = all(site.is_local for site in self._mpo)
        may_be_trapped = self.start.bond_dim > 1 or not is_plain
        for kicked in restarts.neighbouring_sectors(model, nodes, line.closed, may_be_trapped):
            yield kicked, aim

    def _symmetrised(
        self, nodes: Sequence[Tensor], image: restarts.Image, bond_dim: int
    ) -> list[Tensor]:
        """Each term of the sum gets half of every bond. Sweeps make up for the cut first."""
        line, size = self.start._line, bond_dim // 2
        half, progress = self._sweeper(gauge.cut(nodes, size, line.closed)), SweepStatistics()
        for _ in range(TUNING.half_sweeps):
            progress = half.sweep(progress, size)
        half.environments.clear()
        return restarts.symmetrised(line, self.model._reduced, half.nodes, image)


def _next_limit(size: int, bond_dim: int, sweeps_left: int) -> int:
    """Bonds double in each sweep, since small ones settle the long wavelengths cheaply.

    They grow faster if they would not be full some sweeps before the last.
    """
    limit = bond_dim
    for _ in range(min(sweeps_left - TUNING.full_sweeps, bond_dim.bit_length())):
        if limit <= 2 * size:
            break
        limit = -(-limit // 2)
    return limit
