"""From reduced density matrices, however they were contracted, to energies and spins."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tnsp_gpu.physics.models import Model
from tnsp_gpu.physics.operators import Matrix, spin_operator


@dataclass(frozen=True)
class DensityMatrices:
    """Stacks of matrices of trace 1, with the ket's index on the rows."""

    sites: Matrix
    pairs: Mapping[int, Matrix]
    """By range, in the order of `lattice.pairs(range)`."""
    line: Matrix
    """For the pairs of `lattice.line(distance)`."""

    def energy(self, model: Model) -> float:
        """The energy of the whole lattice, or of one unit cell if that is infinite."""
        total = _expectations(self.sites, model.site_operator).sum()
        for distance, operator in model.pair_operators.items():
            total += _expectations(self.pairs[distance], operator).sum()
        return float(total.real)

    def negativity(self) -> float:
        """How far the lowest eigenvalue of any of the matrices lies below 0."""
        stacks = (self.sites, self.line, *self.pairs.values())
        return max(-float(np.linalg.eigvalsh(stack).min(initial=0)) for stack in stacks)

    def expectation(self, operator: str | ArrayLike) -> list[float]:
        """A Hermitian operator's value on each site."""
        values: list[float] = _expectations(self.sites, self._hermitian(operator)).real.tolist()
        return values

    def correlation(self, first: str | ArrayLike, second: str | ArrayLike) -> list[float]:
        """⟨first second⟩ at each distance along the line, with nothing subtracted."""
        product = np.kron(self._hermitian(first), self._hermitian(second)).astype(np.complex128)
        values: list[float] = _expectations(self.line, product).real.tolist()
        return values

    def _is_product(self) -> bool:
        """If every site is in a pure state, whatever the bonds still hold correlates nothing."""
        return bool(np.linalg.eigvalsh(self.sites)[:, -1].min() > 1 - 1e-9)

    def _hermitian(self, operator: str | ArrayLike) -> Matrix:
        d = self.sites.shape[-1]
        if isinstance(operator, str):
            operator = spin_operator(operator, (d - 1) / 2)
        matrix = np.asarray(operator, np.complex128)
        if matrix.shape != (d, d):
            raise ValueError(f"an operator on this state is {d}×{d}, not of shape {matrix.shape}")
        if not np.abs(matrix - matrix.conj().T).max() <= 1e-6 * np.abs(matrix).max():
            raise ValueError("this operator is not Hermitian, so its value is not real")
        return matrix


def normalised(matrices: ArrayLike, dimension: int) -> Matrix:
    """A stack of Hermitian matrices of trace 1, from arrays with ket legs and then bra legs."""
    stack = np.asarray(matrices, np.complex128).reshape(-1, dimension, dimension)
    traces = np.trace(stack, axis1=1, axis2=2)
    if not (np.isfinite(stack).all() and traces.all()):
        raise ArithmeticError("the state's norm is zero or not finite, so it cannot be measured")
    stack = stack / traces[:, None, None]
    hermitian: Matrix = (stack + stack.conj().swapaxes(1, 2)) / 2
    return hermitian


def _expectations(density_matrices: Matrix, operator: Matrix) -> Matrix:
    values: Matrix = np.einsum("nij,ji->n", density_matrices, operator)
    return values
