"""What a method of contraction is asked for, and what it answers."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from tnsp_gpu.networks import Cost, Snapshot
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Bond, DensityMatrices, Lattice
from tnsp_gpu.physics.observables import normalised
from tnsp_gpu.tensor import Tensor


@dataclass(frozen=True)
class Request:
    """The density matrices of all sites, of all pairs at `ranges`, and along a line."""

    ranges: tuple[int, ...]
    distance: int
    """The length of the line, for correlations; 0 for none."""
    chis: tuple[int, ...]
    """Sizes of the environment, each giving one answer, for the methods that have one."""
    sweeps: int
    tolerance: float
    memory: int
    """The bytes that the method may allocate."""
    device: str = "cpu"
    """Where the state will be, for forecasts."""

    def pairs(self, lattice: Lattice) -> list[Bond]:
        coupled = [pair for distance in self.ranges for pair in lattice.pairs(distance)]
        return [*coupled, *lattice.line(self.distance)]

    def pair_count(self, lattice: Lattice) -> int:
        """Refuses ranges and distances that the lattice lacks."""
        return sum(map(lattice._pair_count, self.ranges)) + len(lattice.line(self.distance))

    def collect(
        self,
        lattice: Lattice,
        phys_dim: int,
        of_site: Callable[[int], Tensor | NDArray[Any]],
        of_pair: Callable[[Bond], Tensor | NDArray[Any]],
    ) -> DensityMatrices:
        """From tensors of any trace, with legs in the order (ket, bra) or (kets, bras)."""

        def reported(matrices: Iterable[Tensor | NDArray[Any]], sites: int) -> NDArray[Any]:
            arrays = [m.numpy() if isinstance(m, Tensor) else m for m in matrices]
            return normalised(arrays, phys_dim**sites)

        return DensityMatrices(
            reported(map(of_site, range(lattice.site_count)), 1),
            {n: reported(map(of_pair, lattice.pairs(n)), 2) for n in self.ranges},
            reported(map(of_pair, lattice.line(self.distance)), 2),
        )


class MeasuringSweep(NamedTuple):
    """Progress: one sweep of an iteration, or one row of a lattice.

    It holds the environment, so keep only the last.
    """

    chi: int | None
    change: float | None
    snapshot: Callable[[], Snapshot]
    """Gives what `measurements` takes as `resume`, to go on after this sweep."""


class Contracted(NamedTuple):
    density_matrices: DensityMatrices
    chi: int | None = None
    converged: bool = True
    correlation_length: float | None = None
    """In cells, along a row."""
    correlation_length_columns: float | None = None
    dropped: float = 0.0
    """The largest value that a truncation dropped, relative to its first, if that is known."""
    is_singlet: bool = False
    """True if the method found that the tensors single out no axis of spin."""


class Method(Protocol):
    """A module that contracts states. It is given them in double precision."""

    def why_unsupported(self, lattice: Lattice, request: Request) -> str | None:
        """Why the method cannot answer this request, if it cannot."""

    def cost(self, shape: StateShape, request: Request) -> Cost:
        """The peak exceeds `request.memory` only if the method cannot keep within it."""

    def contractions(
        self, state: NetworkState, request: Request, resume: Snapshot | None = None
    ) -> Iterator[MeasuringSweep | Contracted]:
        """The peak of `cost` allows for keeping the last `MeasuringSweep`."""
