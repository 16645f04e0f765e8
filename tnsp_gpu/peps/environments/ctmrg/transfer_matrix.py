"""The correlation length, from the transfer matrices along the rows or along the columns."""

from collections.abc import Callable, Iterator
from functools import partial
from math import log

from tnsp_gpu.peps.environments.ctmrg.density_matrices import crossed
from tnsp_gpu.peps.environments.ctmrg.environment import Environment
from tnsp_gpu.peps.environments.ctmrg.unit_cell import RIGHT, UnitCell
from tnsp_gpu.peps.environments.grid import Cell
from tnsp_gpu.tensor import Tensor, arnoldi, contract, random, svd

Line = tuple[Cell, ...]
Transfer = Callable[[Tensor], Tensor]

KRYLOV_BASIS = 30
_TOLERANCE = 1e-7
_DETACHED = 1e-5  # the overlap below which a mode has nothing to do with the leading one
_NILPOTENT = 1e-14


def correlation_length(environment: Environment, side: int) -> float | None:
    """In cells, towards `side`: the longest that any line of the unit cell has.

    None if the two leading eigenvalues of a line are equal, or were not found.
    """
    longest = 0.0
    for line in _lines(environment.cell, side):
        for transfer, sizes in _transfers(environment, line, side):
            cell = environment.cell
            start = random(
                sizes, dtype=cell.dtype, device=cell.device, seed=0, distribution="normal"
            )
            ratio = _decay(transfer, start)
            if ratio is None:
                return None
            if ratio > _NILPOTENT:
                longest = max(longest, -len(line) / log(ratio))
    return longest


def _lines(cell: UnitCell, side: int) -> list[Line]:
    """One period of each row or column, leaving out those that are another one shifted."""
    rows, columns = cell.shape
    grid = [[cell.at(row, column) for column in range(columns)] for row in range(rows)]
    lines = grid if side == RIGHT else zip(*grid, strict=True)
    periods = (tuple(dict.fromkeys(line)) for line in lines)
    return list({frozenset(period): period for period in periods}.values())


def _transfers(
    environment: Environment, line: Line, side: int
) -> Iterator[tuple[Transfer, dict[str, int]]]:
    """The maps that carry correlations along a line, each with the sizes of its vectors."""
    first = line[0]
    upper, lower = environment.edge(side - 1, first), environment.edge(side + 1, first)
    if 1 in (upper.dim("in"), lower.dim("out")):
        # An edge that carries nothing does not know of the correlations within the line.
        end = environment.edge_with_corners(side + 2, first)
        sizes = {leg: end.dim(leg) for leg in ("chi", "ket", "bra", "free")}
        yield partial(_through_sites, environment, line, side), sizes
    facing = environment.edge(side + 1, environment.cell.beside(first, side - 1))
    sizes = {"chi": upper.dim("in"), "free": facing.dim("out")}
    yield partial(between_edges, environment, line, side), sizes


def between_edges(environment: Environment, line: Line, side: int, vector: Tensor) -> Tensor:
    """The edge above a row, joined directly to the edge below the row before it.

    chi  ── E ── E ──
            ║    ║
    free ── E ── E ──
    """
    for site in line:
        upper = environment.edge(side - 1, site).rename({"in": "chi"})
        lower = environment.edge(side + 1, environment.cell.beside(site, side - 1))
        vector = contract(contract(vector, upper), lower.rename({"out": "free"}))
        vector = vector.rename({"out": "chi", "in": "free"})
    return vector


def _through_sites(environment: Environment, line: Line, side: int, vector: Tensor) -> Tensor:
    for site in line:
        vector = crossed(environment, vector, side, site, {})
    return vector


def _decay(transfer: Transfer, start: Tensor) -> float | None:
    """The second eigenvalue over the first, within the phase that the environment is in.

    The edges of a cat state remember the branch that lost, and the field of the start sets its
    eigenvalue. No operator leads to that mode, since it lies outside the leading one's support.
    """
    if start.size == 1:
        return 0.0
    search = partial(arnoldi, count=2, basis_size=KRYLOV_BASIS, max_applications=400, warn=False)
    result = search(transfer, start, tolerance=_TOLERANCE)
    ratio = abs(result.values[1] / result.values[0])
    if not result.converged or ratio > 1 - _TOLERANCE:
        return None
    if ratio <= _NILPOTENT:
        return 0.0
    leading, second = (vector / vector.norm() for vector in result.vectors)
    upper = tuple(leg for leg in ("chi", "ket") if leg in start.names)
    lower = tuple(leg for leg in ("free", "bra") if leg in start.names)
    overlaps = (
        contract(leading.adjoint().rename({leg: f"{leg}*" for leg in legs}), second).norm()
        for legs in (upper, lower)
    )
    if max(overlaps) > _DETACHED:
        return float(ratio)

    left, values, right = svd(leading, upper, bond="kept", cutoff=_DETACHED / 10)
    if values.size**2 >= start.size:
        return float(ratio)
    left, right = left.rename({"kept": "upper"}), right.rename({"kept": "lower"})

    def narrowed(vector: Tensor) -> Tensor:
        return contract(contract(vector, left.adjoint()), right.adjoint())

    def within(vector: Tensor) -> Tensor:
        whole = contract(contract(vector.rename({"chi": "upper", "free": "lower"}), left), right)
        return narrowed(transfer(whole)).rename({"upper": "chi", "lower": "free"})

    return _decay(within, narrowed(start).rename({"upper": "chi", "lower": "free"}))
