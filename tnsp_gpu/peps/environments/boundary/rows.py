"""Going down the lattice with a boundary above and below, and reading off each strip."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from tnsp_gpu.networks import Snapshot
from tnsp_gpu.peps.environments.boundary.budget import Plan, keeps_starts, plan_for
from tnsp_gpu.peps.environments.boundary.column import Column
from tnsp_gpu.peps.environments.boundary.density_matrices import Readings
from tnsp_gpu.peps.environments.boundary.fitting import Boundary, absorbed, empty_boundary
from tnsp_gpu.peps.environments.boundary.placement import Pairs, Strip, strips_of
from tnsp_gpu.peps.environments.boundary.progress import BoundaryProgress, Rows
from tnsp_gpu.peps.environments.boundary.recompute import advance
from tnsp_gpu.peps.environments.boundary.strip import densities
from tnsp_gpu.peps.environments.grid import Grid
from tnsp_gpu.peps.environments.request import Contracted, MeasuringSweep, Request
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Lattice

_TRANSPOSE = {"left": "up", "up": "left", "right": "down", "down": "right"}
_FLIP = {"up": "down", "down": "up"}


def contractions(
    state: NetworkState, request: Request, resume: Snapshot | None = None
) -> Iterator[MeasuringSweep | Contracted]:
    """Each χ starts from the boundaries of the one before, if there is room to keep them."""
    lattice, shape = state.lattice, StateShape.of(state)
    if resume is None:
        front = BoundaryProgress(Grid.of(state).cells, Readings(lattice), {})
    else:
        front = BoundaryProgress.restored(lattice, resume)
    del resume
    strips = strips_of(lattice, request.pairs(lattice))
    cells = _whole_cells(lattice, strips)
    orientations = sorted({strip.transposed for strip in (*strips, *cells)})
    warm = keeps_starts(shape, request)
    front = front._replace(starts=front.starts if warm else {})
    for chi in request.chis[front.finished :]:
        plan, keeps = plan_for(shape, request, chi), warm and chi != request.chis[-1]
        for transposed in orientations[front.descents :]:
            descent = _RowPass(front.cells, transposed, strips, cells, chi, plan, keeps)
            done = front.descents + 1
            while front.descents < done:
                front = descent.advanced(front)
                yield MeasuringSweep(chi, None, front.snapshot)
        readings = front.readings
        yield Contracted(
            request.collect(lattice, state.phys_dim, readings.of_site, readings.of_pair), chi
        )
        front = BoundaryProgress(front.cells, Readings(lattice), front.starts, front.finished + 1)


class _RowPass:
    """The work on one orientation of the lattice at one χ."""

    def __init__(
        self,
        grid: Rows,
        transposed: bool,
        strips: dict[Strip, Pairs],
        cells: dict[Strip, set[int]],
        chi: int,
        plan: Plan,
        keeps_starts: bool,
    ) -> None:
        self._keeps_starts = keeps_starts
        self._rows, self._transposed = _transposed(grid) if transposed else grid, transposed
        self._strips, self._cells, self._chi, self._plan = strips, cells, chi, plan
        self._height = max((s.height for s in strips if s.transposed == transposed), default=1)

    def advanced(self, front: BoundaryProgress) -> BoundaryProgress:
        """With one more row in the boundary below, or else with one more row measured."""
        rows, row, starts = self._rows, front.row, dict(front.starts)
        front = front._replace(starts=starts)

        def deepened(is_below: bool, boundary: Boundary, depth: int) -> Boundary:
            cells = [cell.rename(_FLIP) for cell in rows[~depth]] if is_below else rows[depth]
            position = self._transposed, is_below, depth
            new = absorbed(boundary, cells, self._chi, self._plan.width, starts.pop(position, ()))
            if self._keeps_starts:
                starts[position] = new
            return new

        belows, depth = dict(front.belows) or {0: empty_boundary(rows[0])}, len(rows) - 1 - row
        if depth not in belows:
            advance(belows, partial(deepened, True), depth, len(rows), self._plan.recompute)
            return front._replace(belows=list(belows.items()))
        above = deepened(False, front.aboves[0], row - 1) if row else empty_boundary(rows[0])
        aboves, below = [above, *front.aboves][: self._height], belows.pop(depth)
        readings = front.readings
        for height, above in enumerate(aboves, 1):
            readings = self._read(Strip(self._transposed, row, height), above, below, readings)
        if not depth:
            return BoundaryProgress(
                front.cells, readings, starts, front.finished, front.descents + 1
            )
        return front._replace(
            readings=readings, row=row + 1, aboves=aboves[:1], belows=list(belows.items())
        )

    def _read(self, strip: Strip, above: Boundary, below: Boundary, readings: Readings) -> Readings:
        pairs, whole = self._strips.get(strip, set()), self._cells.get(strip, set())
        if not pairs and not whole:
            return readings
        last = strip.last_row
        between = zip(*self._rows[last + 1 - strip.height : last + 1], strict=True)
        columns = [Column(*parts, self._plan.width) for parts in zip(above, between, strict=True)]
        return readings.added(last, densities(columns, below, pairs, whole, self._plan.recompute))


def _transposed(rows: Rows) -> Rows:
    return [[cell.rename(_TRANSPOSE) for cell in column] for column in zip(*rows, strict=True)]


def _whole_cells(lattice: Lattice, strips: dict[Strip, Pairs]) -> dict[Strip, set[int]]:
    """The columns of the cells that pairs between cells do not tell everything about."""
    paired = {place.site for pairs in strips.values() for pair in pairs for place in pair}
    cells: dict[Strip, set[int]] = defaultdict(set)
    for site in range(0, lattice.site_count, lattice.sites_per_cell):
        if lattice.sites_per_cell > 1 or site not in paired:
            row, column, _ = lattice.position(site)
            cells[Strip(transposed=False, last_row=row, height=1)].add(column)
    return dict(cells)
