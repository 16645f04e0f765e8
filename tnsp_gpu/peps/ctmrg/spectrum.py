"""The correlation length, from the transfer matrix along a row."""

from math import log

from tnsp_gpu.peps.ctmrg.cell import DOWN, LEFT, RIGHT, UP
from tnsp_gpu.peps.ctmrg.environment import Environment
from tnsp_gpu.peps.ctmrg.readout import crossed
from tnsp_gpu.tensor import Tensor, arnoldi, contract, random

_TOLERANCE = 1e-7


def correlation_length(environment: Environment) -> float | None:
    """In cells. None if the two leading eigenvalues are equal, or were not found.

    The transfer matrix joins the edge above a row directly to the edge below the row before it:

        ── E ── E ──
           ║    ║
        ── E ── E ──
    """
    cell = environment.cell
    row = [cell.at(0, column) for column in range(cell.shape[1])]

    def between_edges(vector: Tensor) -> Tensor:
        for site in row:
            upper = environment.edge(UP, site).rename({"in": "chi"})
            lower = environment.edge(DOWN, cell.beside(site, UP)).rename({"out": "free"})
            vector = contract(contract(vector, upper), lower).rename({"out": "chi", "in": "free"})
        return vector

    def through_sites(vector: Tensor) -> Tensor:
        for site in row:
            vector = crossed(environment, vector, RIGHT, site, [])
        return vector

    if any(tensor.dim("up") > 1 for tensor in cell.tensors.values()):
        lower = environment.edge(DOWN, cell.beside(row[0], UP))
        transfer, sizes = (
            between_edges,
            {"chi": environment.edge(UP, row[0]).dim("in"), "free": lower.dim("out")},
        )
    else:  # the rows are separate chains, and the edges carry nothing
        wall = environment.wall(LEFT, row[0])
        transfer, sizes = (
            through_sites,
            {leg: wall.dim(leg) for leg in ("chi", "ket", "bra", "free")},
        )
    start = random(sizes, dtype=cell.dtype, device=cell.device, seed=0, distribution="normal")
    if start.size == 1:
        return 0.0
    result = arnoldi(
        transfer, start, count=2, tolerance=_TOLERANCE, max_applications=400, warn=False
    )
    ratio = abs(result.values[1] / result.values[0])
    if not result.converged or ratio > 1 - _TOLERANCE:
        return None
    return -len(row) / log(ratio) if ratio > 1e-14 else 0.0
