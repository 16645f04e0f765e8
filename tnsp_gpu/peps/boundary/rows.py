"""Going down the lattice with a boundary above and below, and reading off each strip."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from tnsp_gpu.peps.boundary.budget import Plan, plan_for
from tnsp_gpu.peps.boundary.column import Column
from tnsp_gpu.peps.boundary.fitting import Boundary, absorbed, empty_boundary
from tnsp_gpu.peps.boundary.placement import Pairs, Strip, strips_of
from tnsp_gpu.peps.boundary.readings import Readings
from tnsp_gpu.peps.boundary.replay import backwards
from tnsp_gpu.peps.boundary.strip import densities
from tnsp_gpu.peps.cost import StateShape
from tnsp_gpu.peps.grid import Grid
from tnsp_gpu.peps.request import Contracted, EnvironmentSweep, Request
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor

Rows = Sequence[Sequence[Tensor]]

_TRANSPOSE = {"left": "up", "up": "left", "right": "down", "down": "right"}
_FLIP = {"up": "down", "down": "up"}


def contractions(state: NetworkState, request: Request) -> Iterator[EnvironmentSweep | Contracted]:
    """Each χ starts afresh: a start from the last would cost as much as the sweep it replaces."""
    lattice, shape, grid = state.lattice, StateShape.of(state), Grid.of(state)
    strips = strips_of(lattice, request.pairs(lattice))
    cells = _whole_cells(lattice, strips)
    for chi in request.chis:
        plan, readings = plan_for(shape, request, chi), Readings(lattice)
        for transposed in sorted({strip.transposed for strip in (*strips, *cells)}):
            rows = _transposed(grid.cells) if transposed else grid.cells
            tall = any(s.height == 2 for s in strips if s.transposed == transposed)
            for row, aboves, below in _descent(rows, chi, plan, 2 if tall else 1):
                for height, above in enumerate(aboves, 1):
                    strip = Strip(transposed, row, height)
                    if strip in strips or strip in cells:
                        between = zip(*rows[row + 1 - height : row + 1], strict=True)
                        columns = [
                            Column(*parts, plan.width) for parts in zip(above, between, strict=True)
                        ]
                        pairs, whole = strips.get(strip, set()), cells.get(strip, set())
                        readings.add(row, densities(columns, below, pairs, whole, plan.recompute))
                        del columns
                del above, aboves, below
                yield EnvironmentSweep(chi, None)
        yield Contracted(
            request.collect(lattice, state.phys_dim, readings.of_site, readings.of_pair), chi
        )


def _descent(
    rows: Rows, chi: int, plan: Plan, height: int
) -> Iterator[tuple[int, list[Boundary], Boundary]]:
    """For each row, the boundaries above the last `height` rows, nearest first, and that below."""

    def risen(boundary: Boundary, n: int) -> Boundary:
        return absorbed(boundary, [cell.rename(_FLIP) for cell in rows[~n]], chi, plan.width)

    aboves = [empty_boundary(rows[0])]
    belows = backwards(aboves[0], risen, len(rows), plan.recompute)
    for row in range(len(rows)):
        if row:
            del aboves[1:]
            aboves = [absorbed(aboves[0], rows[row - 1], chi, plan.width), *aboves][:height]
        yield row, aboves, next(belows)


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
