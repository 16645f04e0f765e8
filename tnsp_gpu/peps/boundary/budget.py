"""Predicting work and memory, and choosing how to keep within a limit.

Every bond is taken to be as large as the largest in its direction, so that the prediction takes
no longer for a large lattice, and errs upwards.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from math import prod
from typing import NamedTuple

from tnsp_gpu.peps.boundary.fitting import SWEEPS, bond_sizes
from tnsp_gpu.peps.boundary.footprint import Bonds, CellSizes, Step, cell_step, step
from tnsp_gpu.peps.boundary.placement import Pairs, reaches, strips_of
from tnsp_gpu.peps.boundary.replay import most_stored
from tnsp_gpu.peps.cost import Cost, StateShape
from tnsp_gpu.peps.grid import grid_sizes
from tnsp_gpu.peps.request import Request
from tnsp_gpu.physics import Lattice

_EFFICIENT_WIDTH = 4  # with thinner slices, recomputing to make room for wider ones is faster
_SAMPLE_SIZE = 3  # a lattice of this many rows and columns has every kind of cell and pair
_FIXED_BYTES = 2 << 20  # cached plans of contractions, and NumPy's buffers
_OBJECT_BYTES = 700  # what Python takes for a tensor, or to keep track of a site or a pair

Profile = tuple[int, ...]
"""The size of a boundary's bonds, with those at its two ends."""


class Plan(NamedTuple):
    width: int
    """Of the slices in which a column is taken in."""
    recompute: bool
    """Whether boundaries and blocks are made twice, so that few need be stored."""


class _Task(NamedTuple):
    """Fitting a boundary or measuring a strip, in elements."""

    held: tuple[int, int]
    """Throughout; with everything stored, and with recomputation."""
    steps: frozenset[Step]


class _Workload(NamedTuple):
    tasks: frozenset[_Task]
    products: tuple[int, int]
    """With everything stored, and with recomputation."""
    resident_bytes: int
    itemsize: int

    def peak_bytes(self, plan: Plan) -> int:
        elements = max(
            task.held[plan.recompute] + max(each.peak(plan.width) for each in task.steps)
            for task in self.tasks
        )
        return self.resident_bytes + elements * self.itemsize

    def plan(self, chi: int, memory: int) -> Plan:
        widest = min(chi, max(each.length for task in self.tasks for each in task.steps))
        for recompute in (False, True):
            width = widest
            if self.peak_bytes(Plan(widest, recompute)) > memory:
                width = bisect_left(
                    range(1, min(widest, memory) + 1),
                    True,
                    key=lambda trial: self.peak_bytes(Plan(trial, recompute)) > memory,  # noqa: B023
                )
            if width >= min(_EFFICIENT_WIDTH, widest):
                break
        return Plan(max(width, 1), recompute)


def plan_for(shape: StateShape, request: Request, chi: int) -> Plan:
    return _workload(shape, request, chi).plan(chi, request.memory)


def cost(shape: StateShape, request: Request) -> Cost:
    """Where slices are needed, they are made as wide as `request.memory` allows: that is the peak."""
    products = peak = 0
    for chi in request.chis:
        workload = _workload(shape, request, chi)
        products += workload.products[workload.plan(chi, request.memory).recompute]
        most = workload.peak_bytes(Plan(chi, recompute=False))
        least = workload.peak_bytes(Plan(1, recompute=True))
        peak = max(peak, min(most, max(least, request.memory)))
    return Cost(products * shape.flops_per_product, peak)


def _workload(shape: StateShape, request: Request, chi: int) -> _Workload:
    lattice, d = shape.lattice, shape.phys_dim
    sample = Lattice(lattice.kind, [min(length, _SAMPLE_SIZE) for length in lattice.size])
    across, down = _largest_sides(shape, sample)
    pairs = [pair for distance in request.ranges for pair in sample.pairs(distance)]
    strips = strips_of(sample, pairs)

    tasks: set[_Task] = set()
    products = [0, 0]
    for transposed in {False} | {strip.transposed for strip in strips}:
        kinds = {s.height: found for s, found in strips.items() if s.transposed == transposed}
        descent = _Descent(
            *lattice.shape[:: -1 if transposed else 1],
            *((down, across) if transposed else (across, down)),
            d,
            lattice.sites_per_cell,
            chi,
        )
        line = 0 if transposed else request.distance
        for task, work in descent.tasks({1: set()} | kinds, line):
            tasks.add(task)
            products = [total + more for total, more in zip(products, work, strict=True)]

    cells, phys = prod(lattice.shape), d**lattice.sites_per_cell
    rows, columns = lattice.shape
    grid = (max(rows - 2, 0) * down**2 + min(rows, 2) * down) * phys
    grid *= max(columns - 2, 0) * across**2 + min(columns, 2) * across
    making_a_cell = 3 * (across * down) ** 2 * phys
    kinds_of_pair = len({(s.transposed, _kind(p)) for s, found in strips.items() for p in found})
    matrices = cells * (kinds_of_pair + lattice.sites_per_cell**2) + request.distance
    # Each matrix is on the host as it was read, and in complex numbers while it is normalised.
    results = matrices * (_OBJECT_BYTES + 5 * 16 * d**4) + cells * 16 * phys**2
    objects = _OBJECT_BYTES * (4 * cells + lattice.site_count)
    resident = (grid + making_a_cell) * shape.itemsize + results + objects + _FIXED_BYTES
    return _Workload(frozenset(tasks), (products[0], products[1]), resident, shape.itemsize)


def _kind(pair: tuple[tuple[int, ...], tuple[int, ...]]) -> tuple[int, ...]:
    first, second = pair
    return (second[0] - first[0], *first[1:3], *second[1:3])


def _largest_sides(shape: StateShape, sample: Lattice) -> tuple[int, int]:
    """Of a cell's right side, and of its lower side."""
    largest: dict[int, int] = {}
    for direction, size in set(zip(_directions(shape.lattice), shape.bond_sizes, strict=True)):
        largest[direction] = max(size, largest.get(direction, 1))
    sizes = tuple(largest[bond.direction] for bond in sample.bonds)
    cells = [c for row in grid_sizes(shape._replace(lattice=sample, bond_sizes=sizes)) for c in row]
    return max(cell["right"] for cell in cells), max(cell["down"] for cell in cells)


@lru_cache(maxsize=4)
def _directions(lattice: Lattice) -> tuple[int, ...]:
    return tuple(bond.direction for bond in lattice.bonds)


class _Descent(NamedTuple):
    """The work on one orientation of the lattice."""

    rows: int
    columns: int
    across: int
    down: int
    phys_dim: int
    sites_per_cell: int
    chi: int

    def tasks(self, strips: dict[int, Pairs], line: int) -> Iterator[tuple[_Task, tuple[int, int]]]:
        """Each with its products. `strips` has, by height, a sample of a strip's pairs."""
        profiles = self._profiles()
        last = len(profiles) - 1
        sizes = [self._boundary_size(profile) for profile in profiles]
        if last:
            sizes[0] = 0

        def size(depth: int) -> int:
            return sizes[min(depth, last)]

        stored = [0]
        for depth in range(self.rows):
            stored.append(stored[-1] + size(depth))
        fewest = most_stored(self.rows, True) * size(self.rows - 1)

        def boundaries(row: int) -> tuple[int, int]:
            """Those that are held while `row` is measured, or the one above it is fitted."""
            above = size(row) + (size(row - 1) if row and 2 in strips else 0)
            below = stored[self.rows - row]
            return above + below, above + min(below, fewest)

        for depth, count in Counter(min(n, last) for n in range(self.rows - 1)).items():
            held, steps, products = self._fit(
                depth, profiles[depth], profiles[min(depth + 1, last)]
            )
            # Going up, it is made beside all that came before; going down, beside those below.
            most = max(stored[-2], boundaries(min(depth + 1, self.rows - 1))[0] + size(depth))
            least = min(most, fewest + 2 * size(self.rows - 1))
            yield (
                _Task((most + held, least + held), steps),
                (2 * count * products, 3 * count * products),
            )
        for height, pairs in strips.items():
            tops: dict[tuple[int, int], list[int]] = {}
            for top in range(self.rows - height + 1):
                depths = min(top, last + 1), min(self.rows - height - top, last + 1)
                tops.setdefault(depths, []).append(top)
            for depths, (top, *others) in tops.items():
                above, below = (profiles[min(depth, last)] for depth in depths)
                task, products = self._strip(top, height, above, below, pairs, line)
                most, least = boundaries(top + height - 1)
                total = products * (1 + len(others))
                yield (
                    task._replace(held=(most + task.held[0], least + task.held[1])),
                    (total, total),
                )

    def _profiles(self) -> list[Profile]:
        """By the number of rows taken in, until they stop changing."""
        profiles = [(1,) * (self.columns + 1)]
        while len(profiles) < self.rows:
            grown = [bond * self.across**2 for bond in profiles[-1][1:]]
            profile = (1, *bond_sizes(grown, [self.down] * self.columns, self.chi))
            if profile == profiles[-1] and len(profiles) > 1:
                break
            profiles.append(profile)
        return profiles

    def _boundary_size(self, profile: Profile) -> int:
        return sum(a * b for a, b in zip(profile, profile[1:], strict=False)) * self.down**2

    def _cells(self, top: int, height: int) -> tuple[CellSizes, ...]:
        phys = self.phys_dim**self.sites_per_cell
        ups = [self.down if 0 < row < self.rows else 1 for row in range(top, top + height + 1)]
        return tuple(CellSizes(self.across, *ups[n : n + 2], phys) for n in range(height))

    def _columns(self, above: Profile, below: Profile) -> Counter[Bonds]:
        """Profiles are symmetric, so these stand for their mirror images too."""
        return Counter(map(Bonds, above, above[1:], below, below[1:]))

    def _fit(self, row: int, old: Profile, new: Profile) -> tuple[int, frozenset[Step], int]:
        cells = self._cells(row, 1)
        steps = {step(b, cells, fitted=True): n for b, n in self._columns(old, new).items()}
        blocks = sum(a * b for a, b in zip(old, new, strict=True)) * self.across**2
        noise = 3 * max(old) * max(new) * self.across**2  # drawing complex numbers takes three
        products = SWEEPS * sum(each.products * n for each, n in steps.items())
        return blocks + max(self._boundary_size(new), noise), frozenset(steps), products

    def _strip(
        self, top: int, height: int, above: Profile, below: Profile, pairs: Pairs, line: int
    ) -> tuple[_Task, int]:
        cells, d = self._cells(top, height), self.phys_dim
        spans: dict[tuple[int, int], int] = {}
        for first, reach in reaches(pairs).items():
            kind = first.row, first.sublattice
            spans[kind] = max(reach - first.column, spans.get(kind, 0))
        seconds = {(second.row, second.sublattice) for _, second in pairs}
        if line and height == 1:
            spans[0, 0] = spans.get((0, 0), 0) + 1
            seconds.add((0, 0))
        openings = [row for row, _ in (*spans, *seconds)]
        passing = sum(spans.values()) - len(spans) + bool(line and height == 1)

        steps, products = set(), 0
        for bonds, count in self._columns(above, below).items():
            made = [step(bonds, cells), *(step(bonds, cells, (row, d)) for row in openings)]
            made += [step(bonds, cells, carried=d * d)] * passing
            if height == 1 and (self.sites_per_cell > 1 or not pairs):
                made.append(cell_step(bonds, cells[0]))
            steps.update(made)
            products += count * sum(each.products for each in made)

        blocks = [a * b * self.across ** (2 * height) for a, b in zip(above, below, strict=True)]
        carried = (1 + d * d * sum(spans.values())) * max(blocks)
        fewest = min(sum(blocks), most_stored(self.columns, True) * max(blocks))
        return _Task((sum(blocks) + carried, fewest + carried), frozenset(steps)), products
