"""From tables of amplitudes to each chain's energy and density matrices, on the host."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.peps.sampling.moves import reachable
from tnsp_gpu.peps.sampling.statistics import unit_of
from tnsp_gpu.physics import Bond, Lattice, Model
from tnsp_gpu.physics.trotter import bond_hamiltonians

_LEAST_SHARE = 1e-15  # of its table, below which an amplitude counts as zero
_NOISE = 100  # rounding errors that the making of a state may leave where it has a zero


def sampled_pairs(lattice: Lattice, model: Model, distance: int) -> list[Bond]:
    """The bonds, the diagonals if the model has them, and a line for correlations."""
    diagonals = lattice.second_neighbours if 2 in model.pair_operators else ()
    return [*lattice.bonds, *diagonals, *lattice.line(distance)]


class Estimators:
    def __init__(self, lattice: Lattice, model: Model, distance: int, keeps_sz: bool) -> None:
        d = self.phys_dim = model.dimension
        self.unit = unit_of(model)
        terms = bond_hamiltonians(lattice, model)
        if 2 in model.pair_operators:
            shape = (len(lattice.second_neighbours), d * d, d * d)
            terms = np.concatenate([terms, np.broadcast_to(model.pair_operators[2], shape)])
        self.pairs = sampled_pairs(lattice, model, distance)
        self._sites = np.array([pair.sites for pair in self.pairs]).T
        self._allowed = reachable(d, keeps_sz)
        self._terms = (terms.real if model.is_real else terms) * self._allowed

    def energies(self, tables: NDArray[Any], spins: NDArray[Any]) -> NDArray[Any]:
        """⟨s|H|ψ⟩ / ⟨s|ψ⟩ for each chain's spins s; NaN where the amplitude is zero."""
        count = len(self._terms)
        tables, now = _in_double(tables[:count]), self._states(spins)[:count]
        rows = self._terms[np.arange(count)[:, None], now]
        own = np.take_along_axis(tables, now[..., None], 2)[..., 0]
        usable = np.abs(own) > _LEAST_SHARE * np.abs(tables).max(2)
        total = (np.einsum("pcs,pcs->pc", rows, tables) / np.where(usable, own, 1)).sum(0)
        return np.where(usable.all(0), total, np.nan)

    def are_noise(
        self, tables: NDArray[Any], spins: NDArray[Any], rounding: float
    ) -> NDArray[np.bool_]:
        """Whether each chain's amplitude is a mere rounding error of one with other spins.

        Rows and columns agree on such an amplitude, since the error lies in the tensors.
        """
        moduli = np.abs(tables)
        own = np.take_along_axis(moduli, self._states(spins)[..., None], 2)[..., 0]
        return np.asarray((own < _NOISE * rounding * moduli.max(2)).any(0))

    def density_matrices(self, tables: NDArray[Any], spins: NDArray[Any]) -> NDArray[Any]:
        """By pair and chain, given the chain's other spins. Their mean is the pair's own."""
        kets = _in_double(tables) * self._allowed[self._states(spins)]
        kets /= np.maximum(np.linalg.norm(kets, axis=2, keepdims=True), np.finfo(float).tiny)
        return np.asarray(kets[..., :, None] * kets[..., None, :].conj())

    def _states(self, spins: NDArray[Any]) -> NDArray[np.int64]:
        first, second = spins.T.astype(np.int64)[self._sites]
        return np.asarray(first * self.phys_dim + second)


def _in_double(array: NDArray[Any]) -> NDArray[Any]:
    return array.astype(np.result_type(array.dtype, np.float64), copy=False)
