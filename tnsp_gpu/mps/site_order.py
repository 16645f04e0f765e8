"""A lattice as a line of sites. Bond n of the line joins its position n to the next."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from tnsp_gpu.physics import Bond, Lattice, Model
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.physics.trotter import bond_hamiltonians

_SHORT = 8


class Span(NamedTuple):
    """Two positions on the line, in ascending order. On a closed line `stop` may pass the end."""

    start: int
    stop: int


@dataclass(frozen=True)
class Line:
    """It runs along one row of cells after the other, which is site order, or down the columns."""

    lattice: Lattice
    by_columns: bool = False
    closed: bool = False
    """Whether a bond joins the last position to the first."""

    @classmethod
    def narrowest(cls, lattice: Lattice, closed: bool = False) -> Self:
        """The line that cuts the fewest terms. The bond dimension is exponential in those."""
        (rows, columns), wraps = lattice.shape, lattice.wraps
        across_rows, across_columns = columns * (1 + wraps[0]), rows * (1 + wraps[1])
        return cls(lattice, min(rows, columns) > 1 and across_columns < across_rows, closed)

    def shortened(self) -> Self:
        """On a piece of the lattice that has the same cross-section, and is quick to go through."""
        lattice, size = self.lattice, list(self.lattice.size)
        if max(size) <= _SHORT:
            return self
        axis = 1 if self.by_columns or lattice.shape[0] == 1 == len(size) - 1 else 0
        size[axis] = min(size[axis], _SHORT)
        return replace(self, lattice=Lattice(lattice.kind, size, lattice.boundary))

    @cached_property
    def sites(self) -> list[int]:
        """The site at each position."""
        grid = np.arange(self.lattice.site_count).reshape(*self.lattice.shape, -1)
        sites: list[int] = (grid.swapaxes(0, 1) if self.by_columns else grid).ravel().tolist()
        return sites

    @cached_property
    def positions(self) -> list[int]:
        """The position of each site."""
        positions: list[int] = np.argsort(self.sites).tolist()
        return positions

    def span(self, pair: Bond) -> Span:
        if self.closed:
            return Span(pair.first, pair.first + pair.shift[1])
        return Span(*sorted((self.positions[pair.first], self.positions[pair.second])))

    def is_turned(self, pair: Bond) -> bool:
        return not self.closed and self.positions[pair.first] > self.positions[pair.second]

    def turned(self, matrix: Matrix, pair: Bond) -> Matrix:
        """A matrix on two sites, turned from the pair's order to that of its span, or back."""
        if not self.is_turned(pair):
            return matrix
        d = round(len(matrix) ** 0.5)
        return matrix.reshape(d, d, d, d).transpose(1, 0, 3, 2).reshape(d * d, d * d)

    def couplings(self, model: Model) -> dict[Span, Matrix]:
        """The terms on two sites. Those on the same span add up."""
        operators = model.pair_operators.items()
        return self._summed((pair, h) for n, h in operators for pair in self.lattice.pairs(n))

    def hamiltonians(self, model: Model) -> dict[Span, Matrix]:
        """The whole Hamiltonian as terms on two sites, which take in the terms on one."""
        lattice = self.lattice
        terms = list(zip(lattice.bonds, bond_hamiltonians(lattice, model), strict=True))
        if 2 in model.pair_operators:
            terms += [(pair, model.pair_operators[2]) for pair in lattice.pairs(2)]
        alone = np.asarray(np.kron(model.site_operator, np.eye(model.dimension)), np.complex128)
        for site, ends in enumerate(lattice.ends):
            if not ends:
                terms.append((Bond(site, site - 1 if site else 1, (0, 0), 0), alone))
        return self._summed(terms)

    def _summed(self, terms: Iterable[tuple[Bond, Matrix]]) -> dict[Span, Matrix]:
        sums: dict[Span, Matrix] = {}
        for pair, matrix in terms:
            span, matrix = self.span(pair), self.turned(matrix, pair)
            sums[span] = sums[span] + matrix if span in sums else matrix
        return dict(sorted(sums.items()))


def bond_sizes(count: int, site_size: int, bond_dim: int, closed: bool) -> list[int]:
    """The size left of each site and right of the last: at most what the shorter side can fill."""
    if closed:
        return [bond_dim] * (count + 1)
    reach = int(bond_dim).bit_length()
    return [min(bond_dim, site_size ** min(n, count - n, reach)) for n in range(count + 1)]


def equal_groups(keys: Iterable[Hashable]) -> list[list[int]]:
    """The positions of each distinct key: tensors of one shape make one batch."""
    groups = defaultdict(list)
    for position, key in enumerate(keys):
        groups[key].append(position)
    return list(groups.values())
