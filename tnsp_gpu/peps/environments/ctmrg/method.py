"""CTMRG as a method of measurement."""

from collections.abc import Iterator
from dataclasses import replace

from tnsp_gpu.networks import Cost, Snapshot
from tnsp_gpu.peps.environments.ctmrg.density_matrices import Readout, can_read
from tnsp_gpu.peps.environments.ctmrg.environment import Environment
from tnsp_gpu.peps.environments.ctmrg.fixed_point import Iteration
from tnsp_gpu.peps.environments.ctmrg.forecast import plan_budget
from tnsp_gpu.peps.environments.ctmrg.transfer_matrix import correlation_length
from tnsp_gpu.peps.environments.ctmrg.unit_cell import DOWN, RIGHT, UnitCell
from tnsp_gpu.peps.environments.grid import Grid
from tnsp_gpu.peps.environments.request import Contracted, MeasuringSweep, Request
from tnsp_gpu.peps.gauge import balanced, is_skewed
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.peps.spin_symmetry import as_singlet
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Lattice


def why_unsupported(lattice: Lattice, request: Request) -> str | None:
    if not lattice.is_infinite:
        return "CTMRG needs an infinite lattice"
    one_cell = Lattice(lattice.kind, [1] * len(lattice.size), "infinite")
    if not all(map(can_read, request.pairs(one_cell))):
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
    is_singlet = iteration.environment.cell.is_singlet
    # Whole multiplets leave a singlet less than χ. The larger cluster makes up for some of that.
    on_plaquettes = is_singlet and any(0 not in pair.shift for pair in request.pairs(lattice))
    for chi in request.chis[iteration.point.finished :]:
        budget = plan_budget(shape, request, chi)
        iteration.environment = replace(iteration.environment, piece_bytes=budget.piece_bytes)
        yield from iteration.converge(chi, request.sweeps, request.tolerance, budget.corner_kind)
        environment = iteration.environment
        readout = Readout(environment, lattice, budget.plaquette_pieces, on_plaquettes)
        readout.prepare_line(lattice.line(request.distance))
        matrices = request.collect(lattice, state.phys_dim, readout.site, readout.pair)
        lengths, dropped = _correlation_lengths(environment, lattice), environment.dropped
        del environment, readout  # or they would outlive the next moves
        if matrices._is_product():
            lengths = 0.0, None if lattice.kind == "chain" else 0.0
        yield Contracted(matrices, chi, iteration.converged, *lengths, dropped, is_singlet)


def _correlation_lengths(
    environment: Environment, lattice: Lattice
) -> tuple[float | None, float | None]:
    """Along the rows and along the columns."""
    rows = correlation_length(environment, RIGHT)
    if lattice.kind == "chain":
        return rows, None
    return rows, rows if environment.cell.is_c4v() else correlation_length(environment, DOWN)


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
    if (singlet := as_singlet(state)) is not None:
        return UnitCell.of(Grid.of(singlet), is_singlet=True)
    given = UnitCell.of(Grid.of(state))
    if given.is_c4v():
        return given
    cell = UnitCell.of(Grid.of(balanced(state)))
    return cell if len(cell.tensors) <= len(given.tensors) or is_skewed(state) else given
