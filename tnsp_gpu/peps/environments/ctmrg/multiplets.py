"""Truncating so that a singlet's environment keeps its symmetry.

A value that is kept grows to about twice what it would be if dropped. So a multiplet that is cut
once stays split for good, behind what looks like a clear gap, and gives the state a moment. The
slightest splitting hides a multiplet from a test for equal values, and an unconverged subspace
iteration splits them all. A singlet's projectors are therefore converged in every sweep, and cut
only at a wide gap, across which a splitting dies away.
"""

import numpy as np

from tnsp_gpu.tensor import Tensor
from tnsp_gpu.tensor.dtypes import epsilon

MOST_STEPS = 40
"""Of subspace iteration, for one projector in one sweep."""

GROWING_SWEEPS = 40
"""After so many at one χ, cuts only shrink. A multiplet at the limit would else come and go."""

# Relative, in the spectrum of two corners. A narrower gap amplifies a splitting. New values may
# enter behind one, since keeping them widens it.
_GAP, _GAP_TO_ENTER = 0.13, 0.08
_SETTLED, _SPARE_SETTLED = 1e-4, 3e-2


def count_before_a_gap(spectrum: Tensor, most: int, last: int) -> int:
    """The most values that a wide gap parts from the rest, or `most` if there is no such gap.

    `last` is the count of the sweep before.
    """
    values = np.append(np.abs(spectrum.numpy()), 0)
    needed = np.where(np.arange(1, most + 1) > last, _GAP_TO_ENTER, _GAP)
    gaps = np.flatnonzero(values[1 : most + 1] < (1 - needed) * values[:most])
    return int(gaps[-1]) + 1 if len(gaps) else most


def has_settled(before: Tensor | None, after: Tensor, chi: int) -> bool:
    """Whether a step of subspace iteration has left alone the values that decide the cut."""
    if before is None:
        return False
    old, new = np.abs(before.numpy()), np.abs(after.numpy())
    # A spare column that is still rising may be the missing member of a multiplet.
    allowed = np.where(np.arange(len(new)) <= chi, _SETTLED, _SPARE_SETTLED) * new
    return bool(np.all(np.abs(new - old) <= allowed + 8 * epsilon(after.dtype) * new[0]))
