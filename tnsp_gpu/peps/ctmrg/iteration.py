"""Sweeping to the fixed point, by way of cheaper ones."""

from collections.abc import Generator, Iterator
from itertools import islice
from math import inf

import numpy as np

from tnsp_gpu.peps.ctmrg.cell import UnitCell
from tnsp_gpu.peps.ctmrg.environment import Environment
from tnsp_gpu.peps.ctmrg.sweep import CornerKind, sweep
from tnsp_gpu.peps.ctmrg.symmetric import symmetric_sweep
from tnsp_gpu.peps.request import EnvironmentSweep

_SMALLEST_STAGE = 8
_SINGLE_PRECISION_FLOOR = 3e-7  # the change at which rounding takes over
_PATIENCE = 3  # sweeps without progress that end a stage


class Iteration:
    """An environment, and the means to converge it at one χ after another."""

    def __init__(self, cell: UnitCell) -> None:
        self._cell, self._symmetric = cell, cell.is_c4v()
        self.environment = Environment.start(cell)
        self._bonds = self.environment.bond_environments()
        self._chi, self._settled = 1, False

    def converge(
        self, chi: int, sweeps: int, tolerance: float, corner_kind: CornerKind
    ) -> Generator[EnvironmentSweep, None, bool]:
        """Returns whether a sweep at `chi`, in double precision, changed less than `tolerance`.

        The number of sweeps is set by the correlation length, and their cost by χ. So the long
        approach is made at small χ in single precision, with at most half of the sweeps.
        """
        for record in islice(self._approach(chi, tolerance, corner_kind), sweeps // 2):
            sweeps -= 1
            yield record
        self.environment.convert(self._cell)
        for _ in range(sweeps):
            change, _ = self._sweep(chi, corner_kind)
            yield EnvironmentSweep(chi, change)
            if change < tolerance and self._settled:
                return True
        return False

    def _approach(
        self, chi: int, tolerance: float, corner_kind: CornerKind
    ) -> Iterator[EnvironmentSweep]:
        single = self._cell.astype(np.complex64 if self._cell.dtype.kind == "c" else np.float32)
        for stage in (chi >> halvings for halvings in reversed(range(chi.bit_length()))):
            if stage < _SMALLEST_STAGE or stage <= self._chi:
                continue
            self.environment.convert(single)
            best, stalled = inf, 0
            while stalled < _PATIENCE:
                change, dropped = self._sweep(stage, corner_kind)
                yield EnvironmentSweep(stage, change)
                # Finer than its own truncation error, a small χ has nothing to pass on.
                goal = max(tolerance, _SINGLE_PRECISION_FLOOR, dropped / 100 if stage < chi else 0)
                if change < goal and self._settled:
                    break
                best, stalled = min(best, change), 0 if change < 0.99 * best else stalled + 1

    def _sweep(self, chi: int, corner_kind: CornerKind) -> tuple[float, float]:
        """The largest relative change in a bond's environment, and the largest value dropped."""
        environment = self.environment
        if self._symmetric:
            dropped = symmetric_sweep(environment, chi)
        else:
            dropped = sweep(environment, chi, corner_kind)
        # A larger χ shows its effect only in the sweep after the one that brought it.
        self._settled, self._chi = chi == self._chi, chi
        before, self._bonds = self._bonds, environment.bond_environments()
        pairs = zip(before, self._bonds, strict=True)
        return max((new - old).norm() / new.norm() for old, new in pairs), dropped
