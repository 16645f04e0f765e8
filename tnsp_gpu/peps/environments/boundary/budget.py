"""Predicting work and memory, and choosing how to keep within a limit.

Every bond is taken to be as large as the largest in its direction. The prediction then errs
upwards, and needs to look at only a few rows and columns of any lattice.
"""

from bisect import bisect_left
from functools import lru_cache
from itertools import pairwise
from math import prod
from typing import NamedTuple

from tnsp_gpu.networks import Cost
from tnsp_gpu.peps.environments.boundary.placement import Pairs, strips_of
from tnsp_gpu.peps.environments.boundary.tasks import Descent, Task
from tnsp_gpu.peps.environments.grid import grid_sizes
from tnsp_gpu.peps.environments.request import Request
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.physics import Lattice

_EFFICIENT_WIDTH = 4  # with thinner slices, recomputing to make room for wider ones is faster
_SAMPLE_SIZE = 3  # a lattice of this many rows and columns has every kind of cell and pair
_FIXED_BYTES = 1 << 20  # NumPy's buffers, and modules that are loaded on first use
_OBJECT_BYTES = 700  # what Python takes for a tensor, or to keep track of a site or a pair
_CACHED_BYTES = 5000  # what `contract` remembers about operands of one shape
_MOST_CACHED = 4096


class Plan(NamedTuple):
    width: int
    """Of the slices in which a column is taken in."""
    recompute: bool
    """Whether boundaries and blocks are made twice, so that few need be stored."""


class _Workload(NamedTuple):
    tasks: list[Task]
    shapes: int
    """How many contractions differ in the shapes of their operands."""
    resident_bytes: int
    itemsize: int
    boundary_bytes: int
    """Of all the boundaries that are made."""

    @property
    def widest(self) -> int:
        return max(step.length for task in self.tasks for step in task.steps)

    def peak_bytes(self, plan: Plan) -> int:
        elements = max(
            task.held[plan.recompute] + max(step.peak(plan.width) for step in task.steps)
            for task in self.tasks
        )
        slice_sizes = 2 if 1 < plan.width < self.widest else 1
        cached = min(self.shapes * slice_sizes, _MOST_CACHED) * _CACHED_BYTES
        return self.resident_bytes + cached + elements * self.itemsize

    def recomputes(self, memory: int) -> bool:
        widths = (self.widest, min(_EFFICIENT_WIDTH, self.widest))
        return all(self.peak_bytes(Plan(width, recompute=False)) > memory for width in widths)


def plan_for(shape: StateShape, request: Request, chi: int) -> Plan:
    workload = _workload(shape, request, chi)
    recompute = workload.recomputes(request.memory)

    def exceeds(width: int) -> bool:
        return workload.peak_bytes(Plan(width, recompute)) > request.memory

    if not exceeds(workload.widest):
        return Plan(workload.widest, recompute)
    return Plan(bisect_left(range(2, workload.widest), True, key=exceeds) + 1, recompute)


def keeps_starts(shape: StateShape, request: Request) -> bool:
    """Whether each χ of a list can start from the boundaries of the one before."""
    return _with_starts(shape, request) is not None


def _with_starts(shape: StateShape, request: Request) -> int | None:
    """The peak with those boundaries, if χ rises and they fit without any slicing."""
    chis = request.chis
    if len(chis) < 2 or any(earlier >= later for earlier, later in pairwise(chis)):
        return None
    earlier, last = (_workload(shape, request, chi) for chi in chis[-2:])
    peak = last.peak_bytes(Plan(last.widest, recompute=False)) + earlier.boundary_bytes
    return peak if peak <= request.memory else None


def cost(shape: StateShape, request: Request) -> Cost:
    """Where slices are needed they widen to fill `request.memory`, so that is the peak."""
    products = peak = 0
    for chi in request.chis:
        workload = _workload(shape, request, chi)
        recompute = workload.recomputes(request.memory)
        products += sum(task.products[recompute] for task in workload.tasks)
        most = workload.peak_bytes(Plan(workload.widest, recompute=False))
        least = workload.peak_bytes(Plan(1, recompute=True))
        peak = max(peak, min(most, max(least, request.memory)))
    return Cost(products * shape.flops_per_product, _with_starts(shape, request) or peak)


def _workload(shape: StateShape, request: Request, chi: int) -> _Workload:
    lattice = shape.lattice
    sample = Lattice(lattice.kind, [min(length, _SAMPLE_SIZE) for length in lattice.size])
    sizes = set(zip(_directions(lattice), shape.bond_sizes, strict=True))
    largest = dict(sorted(sizes))
    across, down = _sides(shape, sample, largest)

    pairs = [pair for distance in request.ranges for pair in sample.pairs(distance)]
    by_orientation: dict[bool, dict[int, Pairs]] = {False: {1: set()}}
    for strip, found in strips_of(sample, pairs).items():
        by_orientation.setdefault(strip.transposed, {})[strip.height] = found

    tasks: list[Task] = []
    boundary_bytes = 0
    for transposed, strips in by_orientation.items():
        rows, columns = lattice.shape
        layout = (columns, rows, down, across) if transposed else (rows, columns, across, down)
        descent = Descent(*layout, shape.phys_dim, lattice.sites_per_cell, chi)
        tasks += descent.tasks(strips, has_line=bool(request.distance) and not transposed)
        boundary_bytes += descent.made * shape.itemsize + 2 * rows * columns * _OBJECT_BYTES

    if len(sizes) == len(largest):
        shapes = sum(task.shapes for task in tasks) // 3  # tasks share most of theirs
    else:
        shapes = sum(task.contractions for task in tasks)
    kinds_of_pair = 1 + sum(len({p.direction for p in sample.pairs(n)}) for n in request.ranges)
    resident = _resident_bytes(shape, across, down, kinds_of_pair)
    return _Workload(tasks, shapes * len(request.chis), resident, shape.itemsize, boundary_bytes)


def _resident_bytes(shape: StateShape, across: int, down: int, pairs_per_cell: int) -> int:
    """The tensors of the cells, and the results."""
    lattice, d = shape.lattice, shape.phys_dim
    cells, phys = prod(lattice.shape), d**lattice.sites_per_cell

    def along(count: int, size: int) -> int:
        return (count - 2) * size**2 + 2 * size if count > 1 else 1

    rows, columns = lattice.shape
    grid = along(rows, down) * along(columns, across) * phys
    cell = down ** min(rows - 1, 2) * across ** min(columns - 1, 2) * phys
    # A matrix is on the host as it was read, and in complex copies while it is normalised.
    results = pairs_per_cell * (_OBJECT_BYTES + 5 * 16 * d**4) + 16 * phys**2
    objects = _OBJECT_BYTES * (4 + lattice.sites_per_cell)
    elements: int = grid + 3 * cell
    return elements * shape.itemsize + cells * int(results + objects) + _FIXED_BYTES


def _sides(shape: StateShape, sample: Lattice, by_direction: dict[int, int]) -> tuple[int, int]:
    """The largest size of a cell's right side, and of its lower side."""
    sizes = tuple(by_direction[bond.direction] for bond in sample.bonds)
    cells = [c for row in grid_sizes(shape._replace(lattice=sample, bond_sizes=sizes)) for c in row]
    return max(cell["right"] for cell in cells), max(cell["down"] for cell in cells)


@lru_cache(maxsize=4)
def _directions(lattice: Lattice) -> tuple[int, ...]:
    return tuple(bond.direction for bond in lattice.bonds)
