"""Passing over a solver's driver where it keeps failing, so that a call does not pay for two."""

from collections import Counter
from typing import NamedTuple

from tnsp_gpu.backend.protocol import Array, DType

FAILURES_IN_A_ROW = 3
SKIPPED_CALLS = 100  # and then it gets one more try, since a run's spectra change
_FAILED_SHARE = 0.25  # of a stack; an estimate of where the repair costs what batching saved


class Case(NamedTuple):
    """A driver on matrices of one type, with sides that round up to the same powers of two."""

    problem: str
    driver: str
    dtype: DType
    sides: tuple[int, ...]

    @classmethod
    def of(cls, problem: str, driver: str, matrices: Array) -> "Case":
        sides = tuple(1 << (side - 1).bit_length() for side in matrices.shape[1:])
        return cls(problem, driver, matrices.dtype, sides)


class Demotions:
    """The record of one GPU's drivers."""

    def __init__(self) -> None:
        self._failures: Counter[Case] = Counter()
        self._skips_left: Counter[Case] = Counter()

    def skips(self, case: Case) -> bool:
        """Whether this call is to go without the driver."""
        if self._skips_left[case] <= 0:
            return False
        self._skips_left[case] -= 1
        return True

    def record(self, case: Case, failed_share: float) -> bool:
        """Returns whether the driver is now demoted."""
        if failed_share < _FAILED_SHARE:
            self._failures.pop(case, None)
            return False
        self._failures[case] += 1
        if self._failures[case] < FAILURES_IN_A_ROW:
            return False
        self._skips_left[case] = SKIPPED_CALLS
        return True
