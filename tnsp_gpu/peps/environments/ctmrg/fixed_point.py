"""Repeating the move up to its fixed point, by way of cheaper ones."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from tnsp_gpu.networks import Snapshot
from tnsp_gpu.peps.environments.ctmrg import c4v
from tnsp_gpu.peps.environments.ctmrg.corners import CornerKind, FormedCorner
from tnsp_gpu.peps.environments.ctmrg.environment import Environment
from tnsp_gpu.peps.environments.ctmrg.move import move
from tnsp_gpu.peps.environments.ctmrg.multiplets import GROWING_SWEEPS
from tnsp_gpu.peps.environments.ctmrg.unit_cell import UnitCell
from tnsp_gpu.peps.environments.grid import Grid
from tnsp_gpu.peps.environments.request import MeasuringSweep
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.tensor import Tensor, stack

_SMALLEST_STAGE = 8
_SINGLE_PRECISION_FLOOR = 3e-7  # the change at which rounding takes over
_PATIENCE = 3  # sweeps without progress that end a stage


def converge_environment(
    state: NetworkState | UnitCell,
    chi: int,
    start: Environment | None = None,
    *,
    sweeps: int = 300,
    tolerance: float = 1e-8,
    enlarge: CornerKind = FormedCorner,
) -> tuple[Environment, bool]:
    """The environment of an infinite state in the gauge that it has, and whether it converged.

    That of an earlier state serves as the `start` if their cells have the same sizes and symmetry.
    """
    cell = state if isinstance(state, UnitCell) else UnitCell.of(Grid.of(state))
    cell = cell.astype(np.result_type(cell.dtype, np.float64))
    fits = start is not None and start.cell.structure() == cell.structure()
    iteration = Iteration(cell, start.around(cell) if start and fits else None)
    for _ in iteration.converge(chi, sweeps, tolerance, enlarge):
        pass
    return iteration.environment, iteration.converged


class _ResumePoint(NamedTuple):
    """Where the next sweep starts."""

    finished: int = 0
    """How many values of χ have had all their sweeps."""
    sweeps: int = 0
    converged: bool = False
    best: float | None = None
    """The smallest change of a stage in single precision; None between such stages."""
    stalled: int = 0


class Iteration:
    """An environment, and the means to converge it at one χ after another."""

    def __init__(self, cell: UnitCell, start: Environment | None = None) -> None:
        self._cell, self._is_c4v = cell, cell.is_c4v()
        self._single = cell.astype(np.complex64 if cell.dtype.kind == "c" else np.float32)
        self.environment, self.point = start or Environment.start(cell), _ResumePoint()
        self._bonds = self.environment.bond_environments()
        self.converged = False
        """Whether a sweep at the last χ, in double precision, changed less than the tolerance."""

    @classmethod
    def restored(cls, snapshot: Snapshot) -> Self:
        """The cell is in the snapshot, since another device might balance it to another gauge."""
        cell, point = UnitCell.restored(snapshot), dict(snapshot.values["place"])
        chi, dropped = point.pop("chi"), point.pop("dropped", 0.0)
        iteration = cls(cell, Environment.restored(cell, snapshot, chi, dropped))
        iteration.point = _ResumePoint(**point)
        return iteration

    def converge(
        self, chi: int, sweeps: int, tolerance: float, enlarge: CornerKind
    ) -> Iterator[MeasuringSweep]:
        """The number of sweeps is set by the correlation length, and their cost by χ.

        So the long approach is made at small χ in single precision, with at most half of them.
        """
        while not (point := self.point).converged and point.sweeps < sweeps:
            stage = self._stage(chi, sweeps)
            # A larger χ shows its effect only in the sweep after the one that brought it.
            settled = (stage or chi) == self.environment.chi
            change = self._sweep(self._single if stage else self._cell, stage or chi, enlarge)
            point = point._replace(sweeps=point.sweeps + 1)
            if stage:
                # Finer than its own truncation error, a small χ has nothing to pass on.
                coarseness = self.environment.dropped / 100 if stage < chi else 0
                goal = max(tolerance, _SINGLE_PRECISION_FLOOR, coarseness)
                self.point = _judged(point, change, settled and change < goal)
                if not self._stage(chi, sweeps):
                    # Before the record is made, or the next move would see both precisions held.
                    self.environment = self.environment.around(self._cell)
                    self._bonds = self.environment.bond_environments()
            else:
                self.point = point._replace(best=None, converged=settled and change < tolerance)
            yield MeasuringSweep(
                stage or chi, change, partial(_snapshot, self._cell, self.environment, self.point)
            )
        self.converged, self.point = point.converged, _ResumePoint(point.finished + 1)

    def _stage(self, chi: int, sweeps: int) -> int | None:
        """The χ of the next sweep on the way to `chi`, or None if the approach is over."""
        if self.point.sweeps >= sweeps // 2 or self._cell.is_singlet:
            return None  # single precision would break a singlet's symmetry
        if self.point.best is not None:
            return self.environment.chi
        stages = (chi >> halvings for halvings in range(chi.bit_length()))
        smallest = max(_SMALLEST_STAGE, self.environment.chi + 1)
        return min((stage for stage in stages if stage >= smallest), default=None)

    def _sweep(self, cell: UnitCell, chi: int, enlarge: CornerKind) -> float:
        """One move in the precision of `cell`, and the change that it made."""
        if cell.dtype != self.environment.cell.dtype:
            self.environment = self.environment.around(cell)
        step = c4v.move if self._is_c4v else partial(move, enlarge=enlarge)
        self.environment = step(self.environment, chi, may_grow=self.point.sweeps < GROWING_SWEEPS)
        before, self._bonds = self._bonds, self.environment.bond_environments()
        return largest_change(before, self._bonds)


def largest_change(before: Sequence[Tensor], after: Sequence[Tensor]) -> float:
    """Of any bond's environment, relative to its norm."""
    pairs = zip(before, after, strict=True)
    changes = [(new - old).norm(range(4)) / new.norm(range(4)) for old, new in pairs]
    return stack(changes, "bond").max()


def _judged(point: _ResumePoint, change: float, reached: bool) -> _ResumePoint:
    """A stage goes on until it reaches its goal or stalls."""
    best = point.best
    stalled = 0 if best is None or change < 0.99 * best else point.stalled + 1
    if reached or stalled == _PATIENCE:
        return point._replace(best=None, stalled=0)
    return point._replace(best=change if best is None else min(best, change), stalled=stalled)


def _snapshot(cell: UnitCell, environment: Environment, point: _ResumePoint) -> Snapshot:
    sites, around = cell.snapshot(), environment.snapshot()
    stored = point._asdict() | {"chi": environment.chi, "dropped": environment.dropped}
    values = {**sites.values, **around.values, "place": stored}
    return Snapshot(values, {**sites.tensors, **around.tensors})
