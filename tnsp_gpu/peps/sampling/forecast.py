"""What one sample takes, from running the work on one line of the lattice on shapes alone.

A sweep holds one boundary for each line, and works on one line at a time.
"""

from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from tnsp_gpu.backend import DType
from tnsp_gpu.backend.tracing import Usage
from tnsp_gpu.networks.forecast import Cost, traced
from tnsp_gpu.peps.sampling.amplitudes import along, derivative, diagonals
from tnsp_gpu.peps.sampling.boundary import Boundary, absorbed, forget_constants
from tnsp_gpu.peps.sampling.optimisers import solved
from tnsp_gpu.peps.sampling.single_layer import CHAIN, Batch, Lines, SingleLayer
from tnsp_gpu.peps.sampling.strip import Strip
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import ones

_CHAINS = 32  # in a trace: enough to outweigh what the chains of a batch share
_FULL_BONDS = 16  # a longer line is traced with only so many of its largest bonds


def sample_cost(shape: StateShape, chi: int, has_diagonals: bool, device: str) -> Cost:
    """Of moving one chain, and finding its amplitudes and their derivatives."""
    (rows, columns), bond = shape.lattice.shape, shape.bond_dim
    reach = chi.bit_length() + 1  # this far from every edge, all bonds of a boundary are alike
    flops = peak = 0
    for lines, length, is_double in ((rows, columns, has_diagonals), (columns, rows, False)):
        few, short = min(lines, 2 * reach + 2), min(length, 2 * reach + _FULL_BONDS)
        sizes = (_sizes(bond, chi, depth, length) for depth in range(1, few))
        elements = [sum(a * bond * b for a, b in pairwise(line)) for line in sizes]
        stored = sum(elements) + (lines - few) * sum(elements[-1:])
        line = _line_cost(few, short, bond, shape.phys_dim, shape.dtype, chi, is_double, device)
        whole, part = (sum(n * n for n in _sizes(bond, chi, lines, n)) for n in (length, short))
        flops += lines * line.flops * whole // (part * _CHAINS)
        peak = max(peak, stored * shape.itemsize + line.peak_bytes * whole // (part * _CHAINS))
    return Cost(flops, peak)


def solve_cost(side: int, dtype: DType, device: str) -> Cost:
    """Of solving a metric of this `side` in stochastic reconfiguration, with the metric itself."""

    def work(shapes: str, _: Usage) -> None:
        metric = ones({CHAIN: side, "column": side}, dtype=dtype, device=shapes)
        solved(metric, ones({CHAIN: side}, dtype=dtype, device=shapes), side)

    return traced(work, device)


def _sizes(bond_dim: int, chi: int, depth: int, length: int) -> list[int]:
    """The bonds of a boundary of `depth` lines, with a 1 at each end.

    Only a truncation, with its pass from the far end, shrinks the bonds near that end.
    """
    powers = [min(bond_dim**n, chi + 1) for n in range(chi.bit_length() + 1)]
    from_start = [powers[min(depth, n, len(powers) - 1)] for n in range(length)]
    if max(from_start) <= chi:
        return [*from_start, 1]
    return [
        min(chi, *pair) for pair in zip([*from_start, 1], [chi, *from_start[::-1]], strict=True)
    ]


@lru_cache(maxsize=64)
def _line_cost(
    lines: int,
    length: int,
    bond_dim: int,
    phys_dim: int,
    dtype: DType,
    chi: int,
    has_diagonals: bool,
    device: str,
) -> Cost:
    """For the dearest of so many `lines`, beyond the boundaries that it is given."""
    lattice = Lattice("square", [min(lines, 3 + has_diagonals), length])
    shape, rows = (
        StateShape.uniform("peps", lattice, bond_dim, phys_dim, dtype),
        Lines.rows(lattice),
    )
    sizes = [_sizes(bond_dim, chi, depth, length) for depth in range(lines)]

    def overlap(behind: int, ahead: int) -> int:
        return sum(a * b for a, b in zip(sizes[behind], sizes[ahead], strict=True))

    def work(shapes: str, usage: Usage) -> None:
        layer = SingleLayer(lattice, shape.state(shapes).nodes, chi, dtype)
        batch = Batch(layer, np.zeros((_CHAINS, lattice.site_count), np.int8))

        def boundary(line: Sequence[int], leg: str, depth: int) -> Boundary:
            return _blank(batch, line, leg, sizes[depth]) if depth else Boundary.edge(rows)

        def widest(count: int) -> Strip:
            rest = lines - count
            depth = max(range(1, rest), key=lambda k: overlap(k, rest - k), default=0)
            own = rows.sites[min(depth, 1) :][:count]
            ahead = boundary(own[-1], rows.forth, rest - depth)
            return Strip(batch, own, boundary(own[0], rows.back, depth), ahead)

        single, double = widest(1), widest(2) if has_diagonals else None
        depth = max(range(1, lines - 1), key=lambda k: overlap(k, k), default=0)
        line = rows.sites[min(depth, 1)]
        largest = boundary(line, rows.back, depth)
        usage.bytes = usage.peak_bytes = 0
        deque(along(single, ()), 0)
        if lines > 1:
            for _ in (rows.back, rows.forth):  # a line joins the boundaries on both its sides
                absorbed(batch, largest, line, rows.forth)
        usage.flops *= 2  # once for the moves, and once for the amplitudes
        for position in range(length):
            derivative(single, position)
        if double is not None:
            deque(diagonals(double), 0)

    cost = traced(work, device)
    forget_constants()  # those of this trace would go uncounted in the next
    return cost


def _blank(batch: Batch, line: Sequence[int], leg: str, sizes: Sequence[int]) -> Boundary:
    """A boundary with bonds of these `sizes`, on the side `leg` of a line."""
    tensors, layer = [], batch.layer
    for n, site in enumerate(line):
        before, after, inward = f"{leg}.{n % 2}", f"{leg}.{(n + 1) % 2}", layer.bonds[site][leg]
        legs = {CHAIN: batch.count, before: sizes[n], inward: layer.nodes[site].dim(inward)}
        tensor = ones(
            legs | {after: sizes[n + 1]}, dtype=batch.unit.dtype, device=batch.unit.device
        )
        tensors.append(tensor.squeeze([before] * (n == 0) + [after] * (n == len(line) - 1)))
    return Boundary(tensors, 0.0, 1)
