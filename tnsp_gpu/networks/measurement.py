"""What measuring a state gives, whatever its ansatz."""

from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from tnsp_gpu.physics import DensityMatrices


@dataclass(frozen=True)
class Measurement:
    contraction: str
    chi: int | None
    energy_per_site: float
    energy: float | None
    """None on an infinite lattice."""
    is_estimate: bool
    """True if only the bond weights stood for the environment."""
    converged: bool
    correlation_length: float | None
    """In cells, along a row. Only an infinite lattice has one."""
    density_matrices: DensityMatrices = field(repr=False)
    energy_error: float | None = None
    """The statistical error of `energy_per_site`, if that was sampled."""
    correlation_length_columns: float | None = field(default=None, kw_only=True)
    """In cells, along a column. Only an infinite plane has one."""
    cautions: tuple[str, ...] = field(default=(), kw_only=True)
    """Each sign that a number here is not what it seems, with its cure."""

    def expectation(self, operator: str | ArrayLike) -> list[float]:
        """The value of an operator, such as "Sz", on each site."""
        return self.density_matrices.expectation(operator)

    def correlation(self, first: str | ArrayLike, second: str | ArrayLike) -> list[float]:
        """⟨first second⟩ on the pairs of `lattice.line(distance)`."""
        return self.density_matrices.correlation(first, second)
