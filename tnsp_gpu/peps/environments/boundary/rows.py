"""Going down the lattice with a boundary above and below, and reading off each strip."""

from collections.abc import Iterator
from functools import partial

from tnsp_gpu.networks import Snapshot
from tnsp_gpu.peps.environments.boundary.column import Column
from tnsp_gpu.peps.environments.boundary.density_matrices import FoundMatrices
from tnsp_gpu.peps.environments.boundary.fitting import Boundary, absorbed, empty_boundary
from tnsp_gpu.peps.environments.boundary.forecast import Plan, peak_with_starts, plan_for
from tnsp_gpu.peps.environments.boundary.placement import Pairs, Strip, strips_of, whole_cells
from tnsp_gpu.peps.environments.boundary.progress import BoundaryProgress, Rows
from tnsp_gpu.peps.environments.boundary.recompute import advance
from tnsp_gpu.peps.environments.boundary.strip import density_matrices
from tnsp_gpu.peps.environments.grid import Grid
from tnsp_gpu.peps.environments.request import Contracted, MeasuringSweep, Request
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.peps.state import NetworkState

_TRANSPOSE = {"left": "up", "up": "left", "right": "down", "down": "right"}
_FLIP = {"up": "down", "down": "up"}


def contractions(
    state: NetworkState, request: Request, resume: Snapshot | None = None
) -> Iterator[MeasuringSweep | Contracted]:
    """Each χ starts from the boundaries of the one before, if there is room to keep them."""
    lattice, shape = state.lattice, StateShape.of(state)
    if resume is None:
        progress = BoundaryProgress(Grid.of(state).cells, FoundMatrices(lattice), {})
    else:
        progress = BoundaryProgress.restored(lattice, resume)
    del resume
    strips = strips_of(lattice, request.pairs(lattice))
    cells = whole_cells(lattice, strips)
    orientations = sorted({strip.transposed for strip in (*strips, *cells)})
    warm = peak_with_starts(shape, request) is not None
    progress = progress._replace(starts=progress.starts if warm else {})
    for chi in request.chis[progress.finished :]:
        plan, keeps = plan_for(shape, request, chi), warm and chi != request.chis[-1]
        for transposed in orientations[progress.orientation :]:
            row_pass = _RowPass(progress.cells, transposed, strips, cells, chi, plan, keeps)
            done = progress.orientation + 1
            while progress.orientation < done:
                progress = row_pass.advanced(progress)
                yield MeasuringSweep(chi, None, progress.snapshot)
        matrices = progress.matrices
        yield Contracted(
            request.collect(lattice, state.phys_dim, matrices.of_site, matrices.of_pair), chi
        )
        progress = BoundaryProgress(
            progress.cells, FoundMatrices(lattice), progress.starts, progress.finished + 1
        )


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

    def advanced(self, progress: BoundaryProgress) -> BoundaryProgress:
        """With one more row in the boundary below, or else with one more row measured."""
        rows, row, starts = self._rows, progress.row, dict(progress.starts)
        chi, plan = self._chi, self._plan
        progress = progress._replace(starts=starts)

        def deepened(is_below: bool, boundary: Boundary, depth: int) -> Boundary:
            cells = [cell.rename(_FLIP) for cell in rows[~depth]] if is_below else rows[depth]
            position = self._transposed, is_below, depth
            new = absorbed(boundary, cells, chi, plan.piece_bytes, starts.pop(position, ()))
            if self._keeps_starts:
                starts[position] = new
            return new

        belows, depth = dict(progress.belows) or {0: empty_boundary(rows[0])}, len(rows) - 1 - row
        if depth not in belows:
            advance(belows, partial(deepened, True), depth, len(rows), plan.recompute)
            return progress._replace(belows=list(belows.items()))
        above = deepened(False, progress.aboves[0], row - 1) if row else empty_boundary(rows[0])
        aboves, below = [above, *progress.aboves][: self._height], belows.pop(depth)
        matrices = progress.matrices
        for height, above in enumerate(aboves, 1):
            matrices = self._read(Strip(self._transposed, row, height), above, below, matrices)
        if not depth:
            return BoundaryProgress(
                progress.cells, matrices, starts, progress.finished, progress.orientation + 1
            )
        return progress._replace(
            matrices=matrices, row=row + 1, aboves=aboves[:1], belows=list(belows.items())
        )

    def _read(
        self, strip: Strip, above: Boundary, below: Boundary, matrices: FoundMatrices
    ) -> FoundMatrices:
        pairs, whole = self._strips.get(strip, set()), self._cells.get(strip, set())
        if not pairs and not whole:
            return matrices
        last = strip.last_row
        between = zip(*self._rows[last + 1 - strip.height : last + 1], strict=True)
        columns = [
            Column(*parts, self._plan.piece_bytes) for parts in zip(above, between, strict=True)
        ]
        found = density_matrices(columns, below, pairs, whole, self._plan.recompute)
        return matrices.added(last, found)


def _transposed(rows: Rows) -> Rows:
    return [[cell.rename(_TRANSPOSE) for cell in column] for column in zip(*rows, strict=True)]
