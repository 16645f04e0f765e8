"""A Hamiltonian as data: terms that repeat on every site, bond or second-neighbour pair."""

from collections.abc import Iterable, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from tnsp_gpu.physics.lattice import Lattice
from tnsp_gpu.physics.operators import Matrix, spin_dimension, spin_operator


class Term(NamedTuple):
    """`coefficient` times one operator on every site, or two on every pair at `range` 1 or 2.

    An operator is a name such as "Sz", or a matrix. The first acts on the pair's first site.
    """

    operators: Sequence[str | ArrayLike]
    coefficient: complex = 1.0
    range: int = 1


class Model:
    """A Hermitian sum of terms."""

    def __init__(self, terms: Iterable[Term], spin: float = 0.5) -> None:
        self.spin = spin
        self.dimension = spin_dimension(spin)
        self.terms = tuple(
            term._replace(operators=(term.operators,)) if isinstance(term.operators, str) else term
            for term in terms
        )
        sums: dict[int, Matrix] = {0: np.zeros((self.dimension,) * 2, np.complex128)}
        for term in self.terms:
            distance, matrix = self._matrix(term)
            sums[distance] = sums.get(distance, 0) + matrix
        for distance, matrix in sums.items():
            self._require_hermitian(distance, matrix)
        self.site_operator = sums.pop(0)
        self.pair_operators = {distance: h for distance, h in sorted(sums.items()) if h.any()}
        """By range. Rows and columns count (first site, second site) in C order."""

    @classmethod
    def heisenberg(
        cls,
        J: float = 1.0,
        *,
        delta: float = 1.0,
        J2: float = 0.0,
        h: float = 0.0,
        spin: float = 0.5,
    ) -> Self:
        """J Σ (SxSx + SySy + delta SzSz) + J2 Σ S·S over second neighbours − h Σ Sz."""
        terms = [Term(("Sx", "Sx"), J), Term(("Sy", "Sy"), J), Term(("Sz", "Sz"), J * delta)]
        terms += [Term((name, name), J2, 2) for name in ("Sx", "Sy", "Sz")]
        return cls([*terms, Term(("Sz",), -h)], spin)

    @classmethod
    def ising(cls, J: float = 1.0, *, h: float) -> Self:
        """−J Σ ZZ − h Σ X, with Pauli matrices."""
        return cls([Term(("Z", "Z"), -J), Term(("X",), -h)])

    @property
    def is_real(self) -> bool:
        return not any(h.imag.any() for h in (self.site_operator, *self.pair_operators.values()))

    @property
    def conserves_sz(self) -> bool:
        """Whether no term changes the total Sz."""
        levels = np.arange(self.dimension)
        totals = np.add.outer(levels, levels).ravel()
        blocks = [(h, totals if distance else levels) for distance, h in self._traceless.items()]
        return not any(
            (np.abs(h[np.not_equal.outer(labels, labels)]) > 1e-14 * np.abs(h).max()).any()
            for h, labels in blocks
        )

    @property
    def energy_scale(self) -> float:
        """The width of the widest spectrum on one bond: 1 for the spin-1/2 Heisenberg model.

        A time step is small or large relative to the inverse of this.
        """
        operators = (h if distance else h / 2 for distance, h in self._traceless.items())
        return max(float(np.ptp(np.linalg.eigvalsh(h))) for h in operators) or 1.0

    @cached_property
    def _reduced(self) -> Self:
        """With the operators of (H − constant) / energy_scale, which are of order 1."""
        reduced, scale = copy(self), self.energy_scale
        # A complex division would overflow for the smallest scales.
        scaled = {n: h.real / scale + 1j * (h.imag / scale) for n, h in self._traceless.items()}
        reduced._traceless, reduced.site_operator = scaled, scaled[0]
        reduced.pair_operators = {n: h for n, h in sorted(scaled.items()) if n and h.any()}
        return reduced

    def _constant(self, lattice: Lattice) -> float:
        """The energy that `_reduced` leaves out."""
        pairs = self.pair_operators.items()
        total = sum(lattice._pair_count(distance) * _mean(h).real for distance, h in pairs)
        return total + lattice.site_count * _mean(self.site_operator).real

    @cached_property
    def _traceless(self) -> dict[int, Matrix]:
        """By range. Each term loses its constant before the sum, where that would cost digits."""
        sums = {0: np.zeros_like(self.site_operator)}
        for term in self.terms:
            distance, matrix = self._matrix(term)
            if not distance or distance in self.pair_operators:
                sums[distance] = sums.get(distance, 0) + _without_mean(_without_mean(matrix))
        return sums

    def _matrix(self, term: Term) -> tuple[int, Matrix]:
        """The term's range, which is 0 on one site, and its matrix."""
        operators = term.operators
        if len(operators) not in (1, 2):
            raise ValueError(f"a term has one or two operators, not {len(operators)}")
        if term.range not in (1, 2) or (term.range == 2 and len(operators) == 1):
            raise ValueError(
                f"range is 1, or 2 for two operators on second neighbours; "
                f"the term {_label(term)} has range {term.range}"
            )
        factors = [
            spin_operator(op, self.spin) if isinstance(op, str) else np.asarray(op, np.complex128)
            for op in operators
        ]
        if any(factor.shape != (self.dimension,) * 2 for factor in factors):
            raise ValueError(f"spin {self.spin:g} needs {self.dimension}×{self.dimension} matrices")
        if not (np.isfinite(term.coefficient) and np.isfinite(factors).all()):
            raise ValueError(f"the term {_label(term)} is not finite")
        if len(factors) == 1:
            return 0, term.coefficient * factors[0]
        return term.range, np.asarray(term.coefficient * np.kron(*factors), np.complex128)

    def _require_hermitian(self, distance: int, matrix: Matrix) -> None:
        if np.abs(matrix - matrix.conj().T).max() > 1e-12 * np.abs(matrix).max():
            terms = [_label(term) for term in self.terms if self._matrix(term)[0] == distance]
            raise ValueError(
                f"the Hamiltonian is not Hermitian in its terms {', '.join(terms)}; "
                "add their conjugates"
            )


def _mean(matrix: Matrix) -> complex:
    return complex((matrix.diagonal() / len(matrix)).sum())


def _without_mean(matrix: Matrix) -> Matrix:
    """A large mean leaves a rounding error, which a second call takes off."""
    return matrix - _mean(matrix) * np.eye(len(matrix))


def _label(term: Term) -> str:
    names = (op if isinstance(op, str) else "(matrix)" for op in term.operators)
    return f"{term.coefficient:g} {' '.join(names)}"
