"""CTMRG as a method of measurement."""

from collections.abc import Iterator

from tnsp_gpu.networks import Cost, Snapshot
from tnsp_gpu.peps.cost import StateShape
from tnsp_gpu.peps.ctmrg.budget import plan_budget
from tnsp_gpu.peps.ctmrg.cell import UnitCell
from tnsp_gpu.peps.ctmrg.iteration import Iteration
from tnsp_gpu.peps.ctmrg.readout import Readout, can_read
from tnsp_gpu.peps.ctmrg.spectrum import correlation_length
from tnsp_gpu.peps.gauge import balanced, is_skewed
from tnsp_gpu.peps.grid import Grid
from tnsp_gpu.peps.request import Contracted, MeasuringSweep, Request
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Lattice


def objection(lattice: Lattice, request: Request) -> str | None:
    if not lattice.is_infinite:
        return "CTMRG needs an infinite lattice"
    if not all(map(can_read, request.pairs(lattice))):
        return "CTMRG reads pairs along a row, a column or a plaquette's diagonal only"
    return None


def cost(shape: StateShape, request: Request) -> Cost:
    costs = [plan_budget(shape, request, chi).cost for chi in request.chis]
    return Cost(sum(each.flops for each in costs), max(each.peak_bytes for each in costs))


def contractions(
    state: NetworkState, request: Request, resume: Snapshot | None = None
) -> Iterator[MeasuringSweep | Contracted]:
    lattice = state.lattice
    iteration = Iteration(_unit_cell(state)) if resume is None else Iteration.restored(resume)
    del resume
    shape = _refined(StateShape.of(state), iteration.environment.cell)
    for chi in request.chis[iteration.finished :]:
        budget = plan_budget(shape, request, chi)
        iteration.environment.slice_bytes = budget.slice_bytes
        converged = yield from iteration.converge(
            chi, request.sweeps, request.tolerance, budget.corner_kind
        )
        readout = Readout(iteration.environment, lattice, budget.plaquette_slices)
        readout.prepare_line(lattice.line(request.distance))
        matrices = request.collect(lattice, state.phys_dim, readout.site, readout.pair)
        yield Contracted(matrices, chi, converged, correlation_length(iteration.environment))


def shape_with_symmetries(state: NetworkState) -> StateShape:
    """The shape of a state that exists already, so that its equal cells can be counted."""
    shape = StateShape.of(state)
    if not state.lattice.is_infinite:
        return shape
    state = state.astype(shape.in_double_precision().dtype)
    cell = UnitCell.of(Grid.of(state))
    return _refined(shape, cell) if cell.is_c4v() or not is_skewed(state) else shape


def _refined(shape: StateShape, cell: UnitCell) -> StateShape:
    return shape._replace(distinct_cells=len(cell.tensors), is_c4v=cell.is_c4v())


def _unit_cell(state: NetworkState) -> UnitCell:
    """With balanced bonds, unless that would hide a symmetry for no good reason."""
    given = UnitCell.of(Grid.of(state))
    if given.is_c4v():
        return given
    cell = UnitCell.of(Grid.of(balanced(state)))
    return cell if len(cell.tensors) <= len(given.tensors) or is_skewed(state) else given
