"""A lattice as a line of sites in site order. Link n joins site n to the next."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from tnsp_gpu.physics import Bond, Lattice, Model
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.physics.trotter import bond_hamiltonians


class Span(NamedTuple):
    """Two places on the line, in ascending order. On a closed line `stop` may pass the end."""

    start: int
    stop: int


def span_of(pair: Bond, closed: bool) -> Span:
    if closed:
        return Span(pair.first, pair.first + pair.shift[1])
    return Span(*sorted(pair.sites))


def along_line(matrix: Matrix, pair: Bond, span: Span) -> Matrix:
    """A matrix on two sites, turned from the pair's order to the span's, or back."""
    if pair.first == span.start:
        return matrix
    d = round(len(matrix) ** 0.5)
    return matrix.reshape(d, d, d, d).transpose(1, 0, 3, 2).reshape(d * d, d * d)


def couplings(lattice: Lattice, model: Model) -> dict[Span, Matrix]:
    """The terms on two sites of a finite lattice. Those on the same two sites add up."""
    return _summed(
        ((pair, h) for reach, h in model.pair_operators.items() for pair in lattice.pairs(reach)),
        closed=False,
    )


def two_site_hamiltonians(lattice: Lattice, model: Model, closed: bool) -> dict[Span, Matrix]:
    """The whole Hamiltonian as terms on two sites, which take in the terms on one."""
    terms = list(zip(lattice.bonds, bond_hamiltonians(lattice, model), strict=True))
    if 2 in model.pair_operators:
        terms += [(pair, model.pair_operators[2]) for pair in lattice.pairs(2)]
    alone = np.asarray(np.kron(model.site_operator, np.eye(model.dimension)), np.complex128)
    for site, ends in enumerate(lattice.ends):
        if not ends:
            terms.append((Bond(site, site - 1 if site else 1, (0, 0), 0), alone))
    return _summed(terms, closed)


def _summed(terms: Iterable[tuple[Bond, Matrix]], closed: bool) -> dict[Span, Matrix]:
    sums: dict[Span, Matrix] = {}
    for pair, matrix in terms:
        span = span_of(pair, closed)
        sums[span] = sums.get(span, 0) + along_line(matrix, pair, span)
    return dict(sorted(sums.items()))


def bond_sizes(count: int, site_size: int, bond_dim: int, closed: bool) -> list[int]:
    """The size left of each site and right of the last: at most what the shorter side can fill."""
    if closed:
        return [bond_dim] * (count + 1)
    reach = int(bond_dim).bit_length()
    return [min(bond_dim, site_size ** min(n, count - n, reach)) for n in range(count + 1)]


def holds_every_state(count: int, site_size: int, bond_dim: int) -> bool:
    return bool(site_size ** min(count // 2, int(bond_dim).bit_length()) <= bond_dim)


def equal_groups(keys: Iterable[Hashable]) -> list[list[int]]:
    """The positions of each distinct key: tensors of one shape make one batch."""
    groups = defaultdict(list)
    for position, key in enumerate(keys):
        groups[key].append(position)
    return list(groups.values())
