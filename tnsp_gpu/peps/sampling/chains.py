"""The Markov chains of a run, shared out over ranks and cut into batches.

Every few chains draw each sweep's random numbers from a stream of their own. So a chain's history
depends on neither the ranks nor the batches, and a seed and a sweep's number are all to save.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend import get_backend
from tnsp_gpu.backend.protocol import Result
from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.peps.sampling.boundary import Boundary
from tnsp_gpu.peps.sampling.moves import flip, move
from tnsp_gpu.peps.sampling.single_layer import Batch, SingleLayer
from tnsp_gpu.peps.sampling.start import first_spins

STREAM_CHAINS = 8
"""How many chains share a stream of random numbers."""
TRUSTED_MISMATCH = 0.02
"""Above this mean, the truncation of the amplitudes may bias a result."""

_UNRELATED = 0.5


class SamplingError(ArithmeticError):
    """The chains give nothing that could be averaged."""


def require_amplitudes(mismatch: NDArray[Any], sector: float | None, chi: int) -> None:
    """`mismatch` is that of `AmplitudeTables` for all chains, 1 where the amplitude is noise."""
    if not np.median(mismatch) < _UNRELATED:
        where = "" if sector is None else f" with total Sz = {sector:g}"
        other = "start" if sector is None else "sector or start"
        raise SamplingError(
            f"the chains found no configuration{where} whose amplitude differs from zero by more "
            f"than its error at chi = {chi}; choose another {other}, or raise chi"
        )


def require_movement(changes: NDArray[Any], remedy: str) -> None:
    if not changes.any():
        raise SamplingError(
            f"none of the {len(changes)} chains ever moved, so there is nothing to average: the "
            f"state is close to a single configuration. {remedy}"
        )


class Moved(NamedTuple):
    """A batch after its sweep."""

    chains: slice
    batch: Batch
    spins: NDArray[np.int8]
    changes: NDArray[np.int64]
    left: list[Boundary]


@dataclass(frozen=True)
class Chains:
    count: int
    """Like `batch_size`, a multiple of STREAM_CHAINS."""
    batch_size: int
    workers: int
    sector: float | None
    seed: tuple[int, ...]
    ranks: Ranks
    flips: bool = False
    """Whether every second sweep starts by offering each chain its spins all flipped."""

    @property
    def own(self) -> range:
        """The chains of this rank."""
        streams, rank, size = self.count // STREAM_CHAINS, self.ranks.rank, self.ranks.size
        return range(
            streams * rank // size * STREAM_CHAINS, streams * (rank + 1) // size * STREAM_CHAINS
        )

    def start(self, probabilities: NDArray[np.float64]) -> NDArray[np.int8]:
        def draw(generator: "np.random.Generator") -> NDArray[Any]:
            return generator.logistic(size=(STREAM_CHAINS, len(probabilities)))

        return self.of_all(
            [
                first_spins(probabilities, self.sector, self._drawn(chains, 0, draw))
                for chains in self._batches()
            ]
        )

    def swept(
        self,
        layer: SingleLayer,
        spins: NDArray[np.int8],
        sweep: int,
        visit: Callable[[Moved], Result],
    ) -> list[Result]:
        """What `visit` finds in each of this rank's batches after sweep number `sweep`.

        `spins` has the chains of all ranks.
        """
        node = layer.nodes[0]
        shape = (STREAM_CHAINS, len(layer.lattice.bonds) + 1, node.dim("phys") ** 2)

        def draw(generator: "np.random.Generator") -> NDArray[Any]:
            return generator.standard_exponential(shape, np.float32)

        def work(chains: slice) -> Result:
            batch, waits = Batch(layer, spins[chains]), self._drawn(chains, sweep, draw)
            if self.flips and sweep % 2:
                flip(batch, waits[:, -1])
            changes, left = move(batch, waits[:, :-1], self.sector is not None)
            return visit(Moved(chains, batch, batch.host_spins(), changes.numpy(), left))

        batches, backend = self._batches(), get_backend(node.device)
        waves = (batches[n : n + self.workers] for n in range(0, len(batches), self.workers))
        return [found for wave in waves for found in backend.map(work, wave)]

    def advanced(
        self, layer: SingleLayer, spins: NDArray[np.int8], sweep: int
    ) -> tuple[NDArray[np.int8], NDArray[np.int64]]:
        """The spins of all chains after a sweep, and how often each chain changed."""
        found = self.swept(layer, spins, sweep, lambda moved: (moved.spins, moved.changes))
        return self.of_all([f[0] for f in found]), self.of_all([f[1] for f in found])

    def of_all(self, pieces: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """From an array for each of this rank's batches, one with a row for every chain."""
        return np.concatenate([piece for sent in self.ranks.gather(pieces) for piece in sent])

    def _batches(self) -> list[slice]:
        """Of nearly equal sizes, since a small last one would cost as many calls as the others."""
        start, streams = self.own.start, len(self.own) // STREAM_CHAINS
        waves = -(-len(self.own) // (self.batch_size * self.workers))
        count = min(waves * self.workers, streams)
        return [
            slice(
                start + streams * n // count * STREAM_CHAINS,
                start + streams * (n + 1) // count * STREAM_CHAINS,
            )
            for n in range(count)
        ]

    def _drawn(
        self, chains: slice, sweep: int, draw: Callable[["np.random.Generator"], NDArray[Any]]
    ) -> NDArray[Any]:
        streams = (
            np.random.SeedSequence(self.seed[0], spawn_key=(*self.seed[1:], number, sweep))
            for number in range(chains.start // STREAM_CHAINS, chains.stop // STREAM_CHAINS)
        )
        return np.concatenate([draw(np.random.default_rng(stream)) for stream in streams])
