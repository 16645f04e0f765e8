"""Running sums over samples, and the means and error bars that follow from them.

The chains are independent, so the scatter of their means is an error bar that holds however
slowly each of them forgets its past.
"""

from math import log2
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.physics import Model

GROUPS = 32
"""Density matrices are summed over this many groups of chains."""


class RunningSums(NamedTuple):
    counts: NDArray[Any]
    """By half of the run, and chain."""
    energies: NDArray[Any]
    """Likewise."""
    squares: NDArray[Any]
    """Of the energies over `unit_of(model)`, by chain."""
    changes: NDArray[Any]
    mismatch: NDArray[Any]
    matrices: NDArray[Any]
    """By pair and group."""

    @classmethod
    def empty(cls, chains: int, pairs: int, phys_dim: int) -> "RunningSums":
        counts, energies = np.zeros((2, 2, chains))
        squares, changes, mismatch = np.zeros((3, chains))
        matrices = np.zeros((pairs, GROUPS, phys_dim**2, phys_dim**2), complex)
        return cls(counts, energies, squares, changes, mismatch, matrices)

    def plus(self, other: "RunningSums") -> "RunningSums":
        return RunningSums(*(own + added for own, added in zip(self, other, strict=True)))

    @property
    def samples(self) -> int:
        return int(self.counts.sum())

    @property
    def group_counts(self) -> NDArray[Any]:
        return np.asarray(self.counts.reshape(-1, GROUPS).sum(0))

    def energy(self) -> tuple[float, float]:
        """The mean and its error."""
        mean, error = mean_and_error(self.energies.sum(0), self.counts.sum(0))
        return float(mean), float(error)

    def autocorrelation_time(self, unit: float = 1.0) -> float:
        """Of the energy, in sweeps: 0.5 for independent samples."""
        mean, error = (value / unit for value in self.energy())
        variance = self.squares.sum() / self.samples - mean**2
        if variance <= 1e-12 * mean**2:
            return 0.5
        return float(error**2 * self.samples / variance / 2)

    def drifts(self) -> bool:
        """Whether the energy differs between the halves of the run by more than chance allows."""
        both = self.counts.all(0)
        if both.sum() < 2:
            return False
        first, second = self.energies[:, both] / self.counts[:, both]
        drift, error = mean_and_error(second - first, np.ones(len(first)))
        return bool(abs(drift) > 5 * error + 1e-6 * abs(first.mean()))


def unit_of(model: Model) -> float:
    """The power of 2⁶⁴ nearest to the model's scale. Squares of energies over it stay in range."""
    return 2.0 ** (64 * min(round(log2(model.energy_scale) / 64), 15))


def grouped(matrices: NDArray[Any], chains: slice, counted: NDArray[np.bool_]) -> NDArray[Any]:
    """From matrices by pair and chain, their sums by pair and group."""
    members = np.equal.outer(np.arange(GROUPS), np.arange(chains.start, chains.stop) % GROUPS)
    sums = (members * counted).astype(float) @ matrices.reshape(*matrices.shape[:2], -1)
    return np.asarray(sums.reshape(len(matrices), GROUPS, *matrices.shape[2:]))


def mean_and_error(sums: NDArray[Any], counts: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """From independent sums of `counts` samples each, along the last axis."""
    total, filled = counts.sum(), int(np.count_nonzero(counts))
    mean = sums.sum(-1) / total
    scatter = np.hypot.reduce(sums - mean[..., None] * counts, -1, initial=0)
    return mean, scatter * np.sqrt(filled / max(filled - 1, 1)) / total
