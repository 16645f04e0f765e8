"""Truncating a bond: the step that every layer of the simple update ends with."""

from collections.abc import Sequence
from typing import NamedTuple

from tnsp_gpu.tensor import Tensor, svd
from tnsp_gpu.tensor.dtypes import epsilon
from tnsp_gpu.tensor.linalg.truncation import Truncation, truncate
from tnsp_gpu.tensor.resizing import resized


class Split(NamedTuple):
    """theta ≈ norms × u × weights × v, for each value of the leg "bond". The new leg is "new"."""

    u: Tensor
    v: Tensor
    weights: Tensor
    """Of norm 1. A value at the level of rounding errors is 0, and so is never inverted."""
    live: Tensor
    """Where the weights are not 0."""
    norms: Tensor
    dropped: Tensor
    """The norm of what was cut off, relative to that of what was kept."""


def split(theta: Tensor, rows: Sequence[str], bond_dim: int) -> Split:
    u, s, v = svd(theta, rows, bond="new", batch="bond")
    kept = truncate(s, Truncation(bond_dim))
    norms = kept.values.norm("new")
    relative = kept.values / norms
    live = relative > 16 * epsilon(s.dtype)
    u, v = (resized(factor, {"new": kept.size}) for factor in (u, v))
    return Split(u, v, relative * live, live, norms, kept.discarded / norms)
