"""What one configuration of each chain tells: amplitudes around it, and their derivatives."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.peps.sampling.boundary import Boundary, absorbed, boundaries_ahead
from tnsp_gpu.peps.sampling.single_layer import CHAIN, Batch, Lines, chainwise
from tnsp_gpu.peps.sampling.strip import FIRST, SECOND, Strip, strips
from tnsp_gpu.physics import Bond
from tnsp_gpu.tensor import Tensor, normalise, stack

Tables = Iterator[tuple[tuple[int, int], Tensor]]


class AmplitudeTables(NamedTuple):
    values: NDArray[Any]
    """By pair, chain and state of the pair: the amplitudes, each table in a scale of its own."""
    mismatch: NDArray[np.float64]
    """How far the amplitude found by rows is from that by columns: 0 if exact, 1 if unrelated."""
    derivatives: list[Tensor]
    """Of the logarithm of the amplitude, by each site's elements at the spin that it has."""


def amplitude_tables(
    batch: Batch,
    pairs: Sequence[Bond],
    *,
    derivatives: bool,
    left: list[Boundary] | None = None,
) -> AmplitudeTables:
    """`pairs` lie along a row, on a bond or on a diagonal. `left` is what `move` returned."""
    lattice = batch.layer.lattice
    rows, columns = Lines.rows(lattice), Lines.columns(lattice)
    far = [pair for pair in pairs if pair.shift[1] > 1]
    has_diagonals = any(all(pair.shift) for pair in pairs)
    tables: dict[tuple[int, int], Tensor] = {}
    amplitudes, found = [], []

    for number, strip in enumerate(_column_strips(batch, columns, left)):
        tables.update(along(strip, ()))
        if number == 0:  # at an edge, the boundary has been truncated most often
            amplitudes.append(strip.amplitude())

    below = boundaries_ahead(batch, rows)
    for number, strip in enumerate(strips(batch, rows, below)):
        tables.update(along(strip, far))
        if number == 0:
            amplitudes.append(strip.amplitude())
        if derivatives:
            found += [derivative(strip, position) for position in range(len(strip.lines[0]))]
        if has_diagonals and below:
            two = rows.sites[number : number + 2]
            tables.update(diagonals(Strip(batch, two, strip.behind, below[0])))

    stacked = stack((tables[pair.sites] for pair in pairs), "pair")
    values = stacked.numpy("pair", CHAIN, FIRST, SECOND).reshape(len(pairs), batch.count, -1)
    return AmplitudeTables(values, _mismatch(*amplitudes), found)


def _column_strips(batch: Batch, columns: Lines, left: list[Boundary] | None) -> Iterator[Strip]:
    """From right to left, since the moves leave the boundaries on the left behind."""
    if left is None:
        left = [Boundary.edge(columns)]
        for line in columns.sites[:-1]:
            left.append(absorbed(batch, left[-1], line, columns.forth))
    left.reverse()
    return strips(batch, Lines(columns.sites[::-1], columns.forth, columns.back), left)


def along(strip: Strip, far: Sequence[Bond]) -> Tables:
    """The bonds of a line, and the pairs of `far`, which share their first site."""
    line, partners = strip.lines[0], {pair.second for pair in far}
    carried = None
    for position, (start,), (end,) in strip.cuts():
        here, following = line[position : position + 2]
        yield (here, following), chainwise(start, end)
        if far and here == far[0].first:
            carried = start
        elif carried is not None and following in partners:
            carried, _ = normalise(strip.extended(carried, position), CHAIN)
            yield (far[0].first, following), chainwise(carried, end)


def diagonals(strip: Strip) -> Tables:
    upper, lower = strip.lines
    for position, starts, ends in strip.cuts():
        yield (upper[position], lower[position + 1]), chainwise(starts[0], ends[1])
        rising = chainwise(starts[1], ends[0]).rename({FIRST: SECOND, SECOND: FIRST})
        yield (upper[position + 1], lower[position]), rising


def derivative(strip: Strip, position: int) -> Tensor:
    site = strip.batch.fixed(strip.lines[0][position])
    legs = [str(leg) for leg in site.names[1:]]
    hole = strip.hole(position).permute(CHAIN, *legs).fuse(legs, "element")
    amplitude = chainwise(hole, site.fuse(legs, "element"))
    return hole * amplitude.reciprocal(float(np.finfo(hole.dtype).tiny) ** 0.5)


def _mismatch(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> NDArray[np.float64]:
    phases = stack((first[0], second[0]), "direction").numpy("direction", CHAIN)
    gap = (first[1] - second[1]).numpy()
    a, b = phases * np.exp(np.minimum([gap, -gap], 0))
    return np.where(phases.all(0), np.minimum(np.abs(a - b), 1), 1.0)
