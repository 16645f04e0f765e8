"""The work and memory of boundary MPS, and how to keep within a limit.

The largest fit and the largest strips are traced on the middle columns of the lattice. The result
is scaled by the sizes of the bonds elsewhere. Every cell is taken to be as large as the largest.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from math import isqrt, prod
from typing import NamedTuple

from tnsp_gpu.backend import DType
from tnsp_gpu.backend.tracing import Usage
from tnsp_gpu.networks import Cost
from tnsp_gpu.networks.forecast import traced
from tnsp_gpu.peps.environments.boundary.column import Column
from tnsp_gpu.peps.environments.boundary.fitting import absorbed
from tnsp_gpu.peps.environments.boundary.placement import Pairs, strips_of, whole_cells
from tnsp_gpu.peps.environments.boundary.recompute import most_stored
from tnsp_gpu.peps.environments.boundary.strip import density_matrices, keeps_open
from tnsp_gpu.peps.environments.double_layer import PIECE_BYTES
from tnsp_gpu.peps.environments.grid import SIDES, grid_sizes
from tnsp_gpu.peps.environments.request import Request
from tnsp_gpu.peps.shape import StateShape, answer_bytes
from tnsp_gpu.tensor import Tensor, ones

_SAMPLE_LENGTH = 4  # a lattice of this many rows and columns has every kind of cell and pair
_EFFICIENT_BYTES = 1 << 20  # with smaller pieces, recomputing to make room for larger is faster
_STEPS_PER_DOUBLING = 4  # of the sizes of piece that are tried
_PLAN_BYTES = 60_000  # what `contract` remembers for each kind of cell
_MOST_KINDS = 300  # with more, it forgets


class Plan(NamedTuple):
    piece_bytes: int | None = None
    """Of the pieces in which a column is taken in. None takes it whole."""
    recompute: bool = False
    """Whether boundaries and environments are made twice, so that few need be stored."""


def cost(shape: StateShape, request: Request) -> Cost:
    """Where pieces are needed they widen to fill `request.memory`, so that is the peak."""
    flops = peak = 0
    for chi in request.chis:
        forecast = _Forecast(shape, request, chi)
        is_ample = forecast.fits(Plan())
        work, needed = forecast.cost(Plan() if is_ample else forecast.leanest())
        flops, peak = flops + work, max(peak, needed, 0 if is_ample else request.memory)
    return Cost(flops, peak_with_starts(shape, request) or peak)


def plan_for(shape: StateShape, request: Request, chi: int) -> Plan:
    forecast = _Forecast(shape, request, chi)
    if forecast.fits(Plan()):
        return Plan()

    def plan(step: int) -> Plan:
        return forecast.leanest()._replace(piece_bytes=int(2 ** (step / _STEPS_PER_DOUBLING)))

    # Larger pieces are no faster, and leave freed memory with the allocator.
    steps = range(1, (PIECE_BYTES.bit_length() - 1) * _STEPS_PER_DOUBLING + 1)
    return plan(bisect_left(steps, True, key=lambda step: not forecast.fits(plan(step))))


def peak_with_starts(shape: StateShape, request: Request) -> int | None:
    """If each χ starts from the boundaries of the one before: χ must rise, and all fit whole."""
    chis = request.chis
    if len(chis) < 2 or any(earlier >= later for earlier, later in pairwise(chis)):
        return None
    earlier, last = (_Forecast(shape, request, chi) for chi in chis[-2:])
    starts = 2 * sum(layout.stored_bytes(recompute=False) for layout in earlier.layouts)
    peak = last.cost(Plan()).peak_bytes + starts + shape.object_bytes
    return peak if peak <= request.memory else None


class _Forecast:
    """Of one χ."""

    def __init__(self, shape: StateShape, request: Request, chi: int) -> None:
        lattice, sample = shape.lattice, shape.sample(_SAMPLE_LENGTH)
        small, (rows, columns) = sample.lattice, lattice.shape
        cells = [cell for row in grid_sizes(sample) for cell in row]
        across, down = (max(cell[side] for cell in cells) for side in ("right", "down"))
        coupled = [pair for distance in request.ranges for pair in small.pairs(distance)]
        line = small.line(min(request.distance, small.shape[1] - 1))
        whole = bool(whole_cells(small, strips_of(small, coupled)))

        # The fullest strip of each height stands for all. Without the numbers of its sites it is
        # the same in both orientations of a square lattice, which then share their traces.
        strips: dict[bool, dict[int, Pairs]] = {False: {1: frozenset()}}
        found = strips_of(small, [*coupled, *line])
        for strip in sorted(found, key=lambda strip: len(found[strip])):
            pairs = frozenset((a._replace(site=0), b._replace(site=0)) for a, b in found[strip])
            strips.setdefault(strip.transposed, {})[strip.height] = pairs
        self.layouts = [
            _Layout(
                *((columns, rows, down, across) if transposed else (rows, columns, across, down)),
                chi=chi,
                physical=(shape.phys_dim,) * lattice.sites_per_cell,
                strips=tuple(sorted(by_height.items())),
                reads_cells=whole and not transposed,
                dtype=shape.dtype,
                device=request.device,
            )
            for transposed, by_height in strips.items()
        ]

        # The cells and their density matrices, and what a trace does not see.
        phys, grid = cells[0]["phys"], self.layouts[0].grid_elements()
        matrices = whole * (rows + 1) * columns * phys**2
        kinds = min(rows * columns, _MOST_KINDS) if shape.uneven else min(rows, 4) * min(columns, 4)
        self._held = (grid + matrices) * shape.itemsize + shape.object_bytes + kinds * _PLAN_BYTES
        self._held += answer_bytes(request.pair_count(lattice), shape.phys_dim)
        self._memory = request.memory

    def cost(self, plan: Plan) -> Cost:
        flops, peaks = zip(*(_layout_cost(layout, plan) for layout in self.layouts), strict=True)
        return Cost(sum(flops), self._held + max(peaks))

    def fits(self, plan: Plan) -> bool:
        stored = max(layout.stored_bytes(plan.recompute) for layout in self.layouts)
        return self._held + stored <= self._memory and self.cost(plan).peak_bytes <= self._memory

    def leanest(self) -> Plan:
        """With the thinnest pieces, and recomputing unless efficient ones fit without."""
        return Plan(1, recompute=not self.fits(Plan(_EFFICIENT_BYTES)))


class _Layout(NamedTuple):
    """One orientation of a lattice of equal cells. A boundary's depth is the rows that it holds."""

    rows: int
    columns: int
    across: int
    down: int
    chi: int
    physical: tuple[int, ...]
    strips: tuple[tuple[int, Pairs], ...]
    """For each height, the pairs in the sample's columns."""
    reads_cells: bool
    dtype: DType
    device: str

    def bond(self, depth: int, cut: int) -> int:
        """Of a boundary, with `cut` columns to the left. It is largest in the middle."""
        ranks = (self.across, depth), (self.down, min(cut, self.columns - cut))
        return min(self.chi, *(size ** (2 * min(n, self.chi.bit_length())) for size, n in ranks))

    def side(self, cut: int) -> int:
        return self.across if 0 < cut < self.columns else 1

    def total(self, term: Callable[[int], int], count: int) -> int:
        """The sum over rows or columns, which are all alike once their bonds have reached χ."""
        edge = self.chi.bit_length() // 2 + 2
        if count <= 2 * edge:
            return sum(map(term, range(count)))
        outer = sum(term(n) + term(count - 1 - n) for n in range(edge))
        return outer + (count - 2 * edge) * term(edge)

    def grid_elements(self) -> int:
        row = self.total(lambda n: self.side(n) * self.side(n + 1), self.columns)
        column = self.total(lambda n: self.down ** ((n > 0) + (n < self.rows - 1)), self.rows)
        return row * column * prod(self.physical)

    def stored_bytes(self, recompute: bool) -> int:
        """Of the boundaries. One above is made only when one below, and no smaller, has gone."""

        def size(depth: int) -> int:
            bonds = self.total(
                lambda n: self.bond(depth, n) * self.bond(depth, n + 1), self.columns
            )
            return bonds * self.down**2 * self.dtype.itemsize if depth else 0

        fewest = (most_stored(self.rows, recompute) + 2) * size(self.rows - 1)
        return min(self.total(size, self.rows), fewest)


@lru_cache(maxsize=256)
def _layout_cost(layout: _Layout, plan: Plan) -> Cost:
    costs = [_rows_cost(layout, plan, *strip) for strip in layout.strips]
    if layout.rows > 1:
        costs.append(_rows_cost(layout, plan, 1, None))
    flops, peaks = zip(*costs, strict=True)
    return Cost(sum(flops), layout.stored_bytes(plan.recompute) + max(peaks))


def _rows_cost(layout: _Layout, plan: Plan, height: int, pairs: Pairs | None) -> Cost:
    """Of all strips of a height, or without `pairs` of all fits, beside the stored boundaries."""
    rows, columns = layout.rows, layout.columns
    count = rows - 1 if pairs is None else rows - height + 1
    top = count - 1 if pairs is None else (count - 1) // 2  # the row with the largest bonds
    first = max(columns // 2 - 1, 1)
    cuts = sorted({0, columns, *range(first, min(first + _SAMPLE_LENGTH - 1, columns))})

    def depths(row: int) -> tuple[int, int]:
        return row, row + 1 if pairs is None else rows - height - row

    def environment(row: int, cut: int) -> int:
        bonds = prod(layout.bond(depth, cut) for depth in depths(row))
        return bonds * int(layout.side(cut) ** (2 * height)) * layout.dtype.itemsize

    def in_row(row: int) -> int:
        return layout.total(lambda cut: environment(row, cut), columns + 1)

    flops, peak = _traced_row(layout, plan, cuts, depths(top), height, pairs)
    # A column's work goes with the smaller of the environments beside it.
    largest, sampled = environment(top, columns // 2), sum(environment(top, cut) for cut in cuts)
    work = layout.total(lambda row: in_row(row) - environment(row, columns // 2), count)
    flops = flops * work // (sampled - largest)
    unsampled = in_row(top) - sampled
    if pairs is None:  # once from below and once from above
        return Cost(flops * (2 + plan.recompute), peak + unsampled)
    if keeps_open(height, plan.recompute):
        unsampled *= 1 + layout.physical[0] ** 2 * len({second.sublattice for _, second in pairs})
    elif plan.recompute:
        unsampled = min(unsampled, most_stored(columns, recompute=True) * largest)
    return Cost(flops, peak + unsampled)


def _traced_row(
    layout: _Layout,
    plan: Plan,
    cuts: Sequence[int],
    depths: tuple[int, int],
    height: int,
    pairs: Pairs | None,
) -> Cost:
    """The columns between `cuts`. The first and the last stand for all that lie beyond them."""
    top, spans = depths[0], list(pairwise(cuts))
    rungs = [layout.down if 0 < row < layout.rows else 1 for row in range(top, top + height + 1)]
    physical = {f"phys.{n}": size for n, size in enumerate(layout.physical)}
    given = 0

    def work(device: str, usage: Usage) -> None:
        nonlocal given

        def tensor(sizes: dict[str, int]) -> Tensor:
            return ones(sizes, dtype=layout.dtype, device=device)

        def boundary(depth: int, rung: int, span: tuple[int, int]) -> Tensor:
            left, right = (layout.bond(depth, cut) for cut in span)
            return tensor({"left": left, "ket": rung, "bra": rung, "right": right})

        def cell(up: int, down: int, span: tuple[int, int]) -> Tensor:
            if pairs is None and span[1] - span[0] > 1:  # a fit needs the rank of all those columns
                down = max(down, isqrt(max(layout.bond(top + 1, cut) for cut in span) - 1) + 1)
            sizes = layout.side(span[0]), up, layout.side(span[1]), down
            return tensor(dict(zip(SIDES, sizes, strict=True)) | physical)

        above = [boundary(top, rungs[0], span) for span in spans]
        below = [boundary(depths[1], rungs[-1], span) for span in spans]
        cells = [[cell(*legs, span) for legs in pairwise(rungs)] for span in spans]
        given = usage.bytes
        if pairs is None:
            absorbed(above, [column[0] for column in cells], layout.chi, plan.piece_bytes)
            return
        columns = [Column(*parts, plan.piece_bytes) for parts in zip(above, cells, strict=True)]
        whole = range(len(spans) if layout.reads_cells and height == 1 else 0)
        deque(density_matrices(columns, below, pairs, whole, plan.recompute), maxlen=0)

    flops, peak = traced(work, layout.device)
    return Cost(flops, peak - given)
