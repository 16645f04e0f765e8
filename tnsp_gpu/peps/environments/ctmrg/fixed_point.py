"""Sweeping to the fixed point, by way of cheaper ones."""

from collections.abc import Generator
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from tnsp_gpu.networks import Snapshot
from tnsp_gpu.peps.environments.ctmrg.c4v import symmetric_sweep
from tnsp_gpu.peps.environments.ctmrg.environment import Environment
from tnsp_gpu.peps.environments.ctmrg.move import CornerKind, sweep
from tnsp_gpu.peps.environments.ctmrg.multiplets import GROWING_SWEEPS
from tnsp_gpu.peps.environments.ctmrg.unit_cell import UnitCell
from tnsp_gpu.peps.environments.request import MeasuringSweep
from tnsp_gpu.tensor import stack

_SMALLEST_STAGE = 8
_SINGLE_PRECISION_FLOOR = 3e-7  # the change at which rounding takes over
_PATIENCE = 3  # sweeps without progress that end a stage


class _ResumePoint(NamedTuple):
    """Where the next sweep starts."""

    finished: int = 0
    """How many values of χ have had all their sweeps."""
    chi: int = 1
    """That of the last sweep."""
    sweeps: int = 0
    converged: bool = False
    best: float | None = None
    """The smallest change of a stage in single precision; None between such stages."""
    stalled: int = 0
    dropped: float = 0.0
    """The largest relative value that the last sweep dropped."""


class Iteration:
    """An environment, and the means to converge it at one χ after another."""

    def __init__(self, cell: UnitCell, resume: Snapshot | None = None) -> None:
        self._cell, self._symmetric = cell, cell.is_c4v()
        self._single = cell.astype(np.complex64 if cell.dtype.kind == "c" else np.float32)
        if resume is None:
            self.environment, self._place = Environment.start(cell), _ResumePoint()
        else:
            self.environment = Environment.restored(cell, resume)
            self._place = _ResumePoint(**resume.values["place"])
        self._bonds = self.environment.bond_environments()

    @classmethod
    def restored(cls, snapshot: Snapshot) -> Self:
        """The cell is in the snapshot, since another device might balance it to another gauge."""
        return cls(UnitCell.restored(snapshot), snapshot)

    @property
    def finished(self) -> int:
        """How often `converge` has returned."""
        return self._place.finished

    @property
    def dropped(self) -> float:
        return self._place.dropped

    def converge(
        self, chi: int, sweeps: int, tolerance: float, corner_kind: CornerKind
    ) -> Generator[MeasuringSweep, None, bool]:
        """Returns whether a sweep at `chi`, in double precision, changed less than `tolerance`.

        The number of sweeps is set by the correlation length, and their cost by χ. So the long
        approach is made at small χ in single precision, with at most half of the sweeps.
        """
        while not (place := self._place).converged and place.sweeps < sweeps:
            stage = self._stage(chi) if place.sweeps < sweeps // 2 else None
            self.environment.convert(self._single if stage else self._cell)
            self.environment.is_growing = place.sweeps < GROWING_SWEEPS
            size = stage or chi
            change, dropped = self._sweep(size, corner_kind)
            # A larger χ shows its effect only in the sweep after the one that brought it.
            settled = size == place.chi
            place = place._replace(chi=size, sweeps=place.sweeps + 1, dropped=dropped)
            if stage:
                # Finer than its own truncation error, a small χ has nothing to pass on.
                goal = max(tolerance, _SINGLE_PRECISION_FLOOR, dropped / 100 if stage < chi else 0)
                self._place = _judged(place, change, settled and change < goal)
            else:
                self._place = place._replace(best=None, converged=settled and change < tolerance)
            snapshot = partial(_snapshot, self._cell, self.environment.copy(), self._place)
            yield MeasuringSweep(size, change, snapshot)
        self._place = _ResumePoint(place.finished + 1, place.chi, dropped=place.dropped)
        return place.converged

    def _stage(self, chi: int) -> int | None:
        """The χ of the next sweep on the way to `chi`, or None if the approach is over."""
        if self._cell.is_singlet:  # single precision would break the symmetry
            return None
        if self._place.best is not None:
            return self._place.chi
        stages = (chi >> halvings for halvings in range(chi.bit_length()))
        smallest = max(_SMALLEST_STAGE, self._place.chi + 1)
        return min((stage for stage in stages if stage >= smallest), default=None)

    def _sweep(self, chi: int, corner_kind: CornerKind) -> tuple[float, float]:
        """The largest relative change in a bond's environment, and the largest value dropped."""
        environment = self.environment
        if self._symmetric:
            dropped = symmetric_sweep(environment, chi)
        else:
            dropped = sweep(environment, chi, corner_kind)
        before, self._bonds = self._bonds, environment.bond_environments()
        pairs = zip(before, self._bonds, strict=True)
        changes = [(new - old).norm(range(4)) / new.norm(range(4)) for old, new in pairs]
        return stack(changes, "bond").max(), dropped


def _judged(place: _ResumePoint, change: float, reached: bool) -> _ResumePoint:
    """A stage goes on until it reaches its goal or stalls."""
    best = place.best
    stalled = 0 if best is None or change < 0.99 * best else place.stalled + 1
    if reached or stalled == _PATIENCE:
        return place._replace(best=None, stalled=0)
    return place._replace(best=change if best is None else min(best, change), stalled=stalled)


def _snapshot(cell: UnitCell, environment: Environment, place: _ResumePoint) -> Snapshot:
    sites, around = cell.snapshot(), environment.snapshot()
    values = {**sites.values, **around.values, "place": place._asdict()}
    return Snapshot(values, {**sites.tensors, **around.tensors})
