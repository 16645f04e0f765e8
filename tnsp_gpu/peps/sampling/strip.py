"""One or two lines of sites between the boundaries on their two sides."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tnsp_gpu.peps.sampling.boundary import Boundary, absorbed
from tnsp_gpu.peps.sampling.single_layer import CHAIN, Batch, Lines, chainwise, log_product
from tnsp_gpu.tensor import Tensor, normalise

FIRST, SECOND = "first", "second"


class Cut(NamedTuple):
    """The strip's two halves, after `position`, each once for every line.

    The spin of that line next to the cut is open, as leg FIRST or SECOND. Two halves join to the
    table of amplitudes for all values of their two spins.
    """

    position: int
    starts: list[Tensor]
    ends: list[Tensor]


class Strip:
    """An environment is the contraction of all positions from one end up to some cut.

    ┌───┬─ behind ─
    │   │    │
    │   ├── site ──
    │   │    │
    └───┴─ ahead ──
    """

    def __init__(
        self, batch: Batch, lines: Sequence[Sequence[int]], behind: Boundary, ahead: Boundary
    ) -> None:
        self.batch, self.lines, self.behind, self.ahead = batch, lines, behind, ahead
        self._length = len(lines[0])
        self._before: list[Tensor] = []
        self._after: list[Tensor] = []

    def cuts(self) -> Iterator[Cut]:
        """From start to end. The caller may change the spins on both sides of the last cut."""
        environment, ends = self.batch.unit, []
        self._after = [environment]
        for position in range(self._length - 1, 0, -1):
            ends.append(self._opened(environment, position, SECOND))
            environment = self._closed(ends[-1][0], position, SECOND)
            self._after.insert(0, environment)
        self._before = [self.batch.unit]
        for position in range(self._length - 1):
            starts = self._opened(self._before[-1], position, FIRST)
            yield Cut(position, starts, ends.pop())
            self._before.append(self._closed(starts[0], position, FIRST))

    def hole(self, position: int) -> Tensor:
        """All but one site of a single line, in any scale. The cuts must have been passed."""
        return chainwise(
            chainwise(self._before[position], self.behind.tensors[position]),
            chainwise(self._after[position], self.ahead.tensors[position]),
        )

    def amplitude(self) -> tuple[Tensor, Tensor]:
        """Its phase, or 0, and the logarithm of its modulus."""
        phase, moduli = self.batch.unit, []
        for position in range(self._length):
            phase, modulus = normalise(self.extended(phase, position), CHAIN)
            moduli.append(modulus)
        scale = log_product(moduli)
        return phase, scale + self.behind.log_scale + self.ahead.log_scale

    def extended(self, environment: Tensor, position: int) -> Tensor:
        sites = [self.batch.fixed(line[position]) for line in self.lines]
        return self._through(chainwise(environment, self.behind.tensors[position]), position, sites)

    def _opened(self, environment: Tensor, position: int, leg: str) -> list[Tensor]:
        shared = chainwise(environment, self.behind.tensors[position])
        sites, nodes = [line[position] for line in self.lines], self.batch.layer.nodes
        return [
            self._through(
                shared,
                position,
                [
                    nodes[s].rename({"phys": leg}) if s == free else self.batch.fixed(s)
                    for s in sites
                ],
            )
            for free in sites
        ]

    def _through(self, environment: Tensor, position: int, sites: Sequence[Tensor]) -> Tensor:
        for site in sites:
            environment = chainwise(environment, site)
        return chainwise(environment, self.ahead.tensors[position])

    def _closed(self, opened: Tensor, position: int, leg: str) -> Tensor:
        spins = self.batch.spins[self.lines[0][position]]
        chosen = opened.select({leg: 0})
        for spin in range(1, opened.dim(leg)):
            chosen = chosen.where(spins < spin, opened.select({leg: spin}))
        return normalise(chosen, CHAIN)[0]


def strips(batch: Batch, lines: Lines, ahead: list[Boundary]) -> Iterator[Strip]:
    """Each line in turn, using up `ahead`. A line is absorbed with the spins it is left with."""
    behind = Boundary.edge(lines)
    for line in lines.sites:
        yield Strip(batch, [line], behind, ahead.pop(0))
        if ahead:
            behind = absorbed(batch, behind, line, lines.forth)
