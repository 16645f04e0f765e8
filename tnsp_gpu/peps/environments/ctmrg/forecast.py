"""The memory and work of CTMRG, and the fastest way to run it within a limit.

The move and the density matrices are traced on one cell of the largest sizes, at full χ.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from math import isqrt, prod
from typing import NamedTuple

from tnsp_gpu.backend.tracing import Usage
from tnsp_gpu.networks import Cost
from tnsp_gpu.networks.forecast import traced
from tnsp_gpu.peps.environments.ctmrg import c4v
from tnsp_gpu.peps.environments.ctmrg.corners import CornerKind, FormedCorner, SlicedCorner
from tnsp_gpu.peps.environments.ctmrg.density_matrices import along_line, of_cell, on_plaquette
from tnsp_gpu.peps.environments.ctmrg.environment import Environment
from tnsp_gpu.peps.environments.ctmrg.fixed_point import largest_change
from tnsp_gpu.peps.environments.ctmrg.move import move
from tnsp_gpu.peps.environments.ctmrg.projectors import subspace_width
from tnsp_gpu.peps.environments.ctmrg.transfer_matrix import KRYLOV_BASIS, between_edges
from tnsp_gpu.peps.environments.ctmrg.unit_cell import DOWN, ORIGIN, RIGHT, UnitCell
from tnsp_gpu.peps.environments.double_layer import PIECE_BYTES
from tnsp_gpu.peps.environments.grid import SIDES, Cell, Grid
from tnsp_gpu.peps.environments.request import Request
from tnsp_gpu.peps.shape import StateShape, answer_bytes
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor, ones, stack

_TYPICAL_SWEEPS = 10  # at full χ, for the estimate of the work
_PIECE_SIZES = [PIECE_BYTES >> halvings for halvings in range(5)]
_STATE_COPIES = 2  # of each cell, until the equal ones have been found
_SPARE_SUBSPACES = 2  # a singlet's projectors take several steps, and hold the step before
_PLAN_BYTES = 1_000_000  # `contract` remembers the shapes of every stage
_LARGEST_TRACED = 1 << 17  # a spectrum is read on the host, so a larger χ is extrapolated


class Budget(NamedTuple):
    corner_kind: CornerKind
    piece_bytes: int
    plaquette_pieces: int
    cost: Cost


class _Trace(NamedTuple):
    flops: int
    peak_bytes: int
    kept_bytes: int
    """The environment and the work's result, which every further cell adds."""


def plan_budget(shape: StateShape, request: Request, chi: int) -> Budget:
    """Formed corners if they fit, or else sliced ones in the largest pieces that do."""
    sample, cells = _one_cell(shape), prod(shape.lattice.shape)
    distinct, traced_chi = shape.distinct_cells or cells, min(chi, _LARGEST_TRACED)
    # From its second step on, a line takes no more memory.
    pairs = replace(request, distance=min(request.distance, 2)).pairs(sample.lattice)
    lines = frozenset(pair.shift for pair in pairs if pair.shift.count(0) == 1)
    diagonals = sum(0 not in pair.shift for pair in pairs)
    trace, growth = partial(_traced, sample, request.device, traced_chi), -(-chi // traced_chi)
    fixed = answer_bytes(cells * len(pairs) + request.distance, shape.phys_dim)
    fixed += shape.object_bytes + _PLAN_BYTES
    fixed += _STATE_COPIES * (cells - distinct) * _traced(sample, request.device, 1, 0).kept_bytes

    def budget(kind: CornerKind, piece_bytes: int, count: int = chi) -> Budget:
        moving = trace(piece_bytes, _move, sample.is_c4v, kind is FormedCorner)
        reading = trace(piece_bytes, _read, lines)
        ring = trace(0, _read_plaquette, min(count, traced_chi)) if diagonals else _Trace(0, 0, 0)
        peak = max(
            # Two projectors stand where each new edge will, which adds a quarter.
            moving.peak_bytes + (distinct - 1) * moving.kept_bytes * 5 // 4,
            max(reading.peak_bytes, ring.peak_bytes) + (distinct - 1) * reading.kept_bytes,
        )
        flops = moving.flops * min(request.sweeps, _TYPICAL_SWEEPS) + reading.flops
        flops += diagonals * ring.flops // 2
        cost = Cost(distinct * flops * growth**3, fixed + peak * growth**2)
        return Budget(kind, piece_bytes, count, cost)

    def fits(trial: Budget, room: int = request.memory) -> bool:
        return trial.cost.peak_bytes <= room

    if not fits(best := budget(FormedCorner, PIECE_BYTES)):
        if not fits(leanest := budget(SlicedCorner, _PIECE_SIZES[-1])):
            return leanest
        size = next(size for size in _PIECE_SIZES if fits(budget(SlicedCorner, size)))
        best = next(filter(fits, (budget(kind, size) for kind in (FormedCorner, SlicedCorner))))

    # The plaquette gets the memory that the moves take anyway, or a few pieces' worth.
    room = min(request.memory, max(best.cost.peak_bytes, 8 * best.piece_bytes))
    counts = [1]
    while counts[-1] < chi:
        counts.append(min(chi, counts[-1] + max(counts[-1] // 2, 1)))
    with_count = partial(budget, best.corner_kind, best.piece_bytes)
    return with_count(counts[bisect_left(counts, True, key=lambda n: fits(with_count(n), room))])


def _one_cell(shape: StateShape) -> StateShape:
    lattice = Lattice(shape.lattice.kind, [1] * len(shape.lattice.size), "infinite")
    return shape.on(lattice)._replace(distinct_cells=None)


@lru_cache(maxsize=1024)
def _traced(
    sample: StateShape,
    device: str,
    chi: int,
    piece_bytes: int,
    work: Callable[..., object] | None = None,
    *arguments: object,
) -> _Trace:
    kept = []

    def run(shapes: str, usage: Usage) -> None:
        environment = replace(_full_environment(sample, shapes, chi), piece_bytes=piece_bytes)
        _result = work(environment, *arguments) if work else None
        kept.append(usage.bytes)

    return _Trace(*traced(run, device), *kept)


def _full_environment(sample: StateShape, device: str, chi: int) -> Environment:
    cell = UnitCell.of(Grid.of(sample.state(device)))
    make = partial(ones, dtype=sample.dtype, device=device)
    sizes = [cell.tensors[ORIGIN].dim(side) for side in SIDES]
    if min(sizes) == 1:
        # Separate lines keep χ at 1. Their subspaces take what edges and subspaces do at this one.
        chi = isqrt(min(subspace_width(chi), max(sizes) ** 2) // 2) + 1
    corners, edges, subspaces = {}, {}, {}
    for side in range(1 if sample.is_c4v else 4):
        own, across = ({"ket": sizes[n], "bra": sizes[n]} for n in (side, side - 1))
        corners[side, ORIGIN] = make({"in": chi, "out": chi})
        edges[side, ORIGIN] = make({"in": chi, "out": chi, **own})
        subspaces[side, ORIGIN] = make({"chi": chi, **across, "free": subspace_width(chi)})
    for side in range(len(edges), 4):
        corners[side, ORIGIN], edges[side, ORIGIN] = corners[0, ORIGIN], edges[0, ORIGIN]
    return Environment(cell, corners, edges, subspaces, chi)


def _move(environment: Environment, is_c4v: bool, is_formed: bool) -> object:
    chi, before = environment.chi, environment.bond_environments()
    largest = max(environment.subspaces.values(), key=lambda subspace: subspace.size)
    _steps = [largest.copy() for _ in range(_SPARE_SUBSPACES)]
    kind = FormedCorner if is_formed else SlicedCorner
    moved = c4v.move(environment, chi) if is_c4v else move(environment, chi, kind)
    after = moved.bond_environments()
    return moved, before, after, largest_change(before, after)


def _read(environment: Environment, lines: frozenset[Cell]) -> Tensor:
    """The density matrices of a cell and along its lines, and a step to the correlation length."""
    matrix = of_cell(environment, ORIGIN)
    for shift in lines:
        side, length = RIGHT if shift[1] else DOWN, abs(sum(shift))
        next(along_line(environment, ORIGIN, side, (0, 0), range(length, length + 1)))
    vector = environment.corner(0, ORIGIN).rename({"in": "chi", "out": "free"})
    _basis = stack([vector] * (KRYLOV_BASIS * 3 // 2), "vector")  # with a restart's vectors
    between_edges(environment, (ORIGIN,), RIGHT, vector)
    return matrix


def _read_plaquette(environment: Environment, count: int) -> None:
    """A diagonal, and a bond as it is read for a singlet."""
    for turns in (2, 3):
        on_plaquette(environment, ORIGIN, 0, turns, (0, 0), count)
