"""What each fit and each strip holds and does, on a lattice of equal cells. It follows `rows`."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain, pairwise
from operator import mul
from typing import NamedTuple

from tnsp_gpu.peps.environments.boundary.fitting import SWEEPS, bond_sizes
from tnsp_gpu.peps.environments.boundary.footprint import Bonds, CellSizes, Step, cell_step, step
from tnsp_gpu.peps.environments.boundary.placement import Pairs, reaches
from tnsp_gpu.peps.environments.boundary.recompute import most_stored
from tnsp_gpu.peps.environments.boundary.strip import keeps_open

Profile = tuple[int, ...]
"""The sizes of a boundary's bonds, with those at its two ends. They are largest in the middle."""


class Task(NamedTuple):
    """Rows that are fitted or measured alike. Pairs of numbers are without and with recomputing."""

    held: tuple[int, int]
    """The elements that stay throughout."""
    steps: tuple[Step, ...]
    """Those of the middle column."""
    products: tuple[int, int]
    contractions: int
    shapes: int
    """How many of the contractions differ in the shapes of their operands."""


@dataclass(frozen=True)
class Descent:
    """The work on one orientation of the lattice. A boundary's depth is the rows that it holds."""

    rows: int
    columns: int
    across: int
    down: int
    phys_dim: int
    sites_per_cell: int
    chi: int

    def tasks(self, strips: dict[int, Pairs], has_line: bool) -> Iterator[Task]:
        """`strips` has, by height, a sample of the pairs in a strip."""
        steady = len(self._profiles) - 1
        for depth, count in Counter(min(n, steady) for n in range(self.rows - 1)).items():
            yield self._fit(depth, count)
        for height, pairs in strips.items():
            alike: dict[tuple[int, int], list[int]] = {}
            for top in range(self.rows - height + 1):
                depths = min(top, steady + 1), min(self.rows - height - top, steady + 1)
                alike.setdefault(depths, []).append(top)
            sites = _OpenSites.of(pairs, has_line and height == 1)
            for tops in alike.values():
                yield self._strip(tops[0], len(tops), height, sites)

    @property
    def made(self) -> int:
        """The elements of all boundaries, above and below."""
        return 2 * self._stored[self.rows]

    def _fit(self, depth: int, count: int) -> Task:
        old, new = self._profile(depth), self._profile(depth + 1)
        steps = tuple(step(*sizes, fitted=True) for sizes in self._middle(old, new, depth, 1))
        blocks = sum(map(mul, old, new)) * self.across**2
        noise = 3 * max(old) * max(new) * self.across**2  # drawing complex numbers takes three
        own = blocks + max(self._size(depth + 1), noise)

        # Going up, it is made beside all that came before; going down, beside those still to come.
        rising = self._stored[depth + count]
        most = max(rising, self._boundaries(depth)[0])
        least = min(most, self._fewest + 2 * self._size(depth + count))
        products = SWEEPS * steps[0].products * self._full_columns(old, new) * count
        each = SWEEPS * (len(steps[0].stages) - 1)
        return Task(
            held=(most + own, least + own),
            steps=steps,
            products=(2 * products, 3 * products),
            contractions=each * 2 * count * self.columns,
            shapes=each * self._kinds_of_column,
        )

    def _strip(self, top: int, count: int, height: int, sites: "_OpenSites") -> Task:
        above, below = self._profile(top), self._profile(self.rows - height - top)
        middle = self._middle(above, below, top, height)
        (plain, *steps), *mirrored = (self._strip_steps(*sizes, sites) for sizes in middle)
        keeps, d = keeps_open(height, recompute=False) and bool(sites.seconds), self.phys_dim

        blocks = [size * self.across ** (2 * height) for size in map(mul, above, below)]
        carried = (1 + d * d * sites.carried) * max(blocks)
        stored = sum(blocks) * (1 + d * d * len(sites.seconds) * keeps)
        fewest = min(sum(blocks), most_stored(self.columns, recompute=True) * max(blocks))
        most, least = self._boundaries(top + height - 1)

        columns = self._full_columns(above, below) * count
        products = sum(each.products for each in steps) * columns
        sweep = plain.products * columns
        each = (len(steps) + 1) * (len(plain.stages) - 1)
        return Task(
            held=(most + stored + carried, least + fewest + carried),
            steps=(plain, *steps, *chain(*mirrored)),
            products=(products + (0 if keeps else sweep), products + 2 * sweep),
            contractions=each * count * self.columns,
            shapes=each * self._kinds_of_column,
        )

    def _strip_steps(self, bonds: Bonds, cells: list[CellSizes], sites: "_OpenSites") -> list[Step]:
        """The first is that of a block with nothing open."""
        d = self.phys_dim
        steps = [step(bonds, cells)]
        steps += [step(bonds, cells, (row, d)) for row in (*sites.firsts, *sites.seconds)]
        steps += [step(bonds, cells, carried=d * d)] * sites.passing
        if len(cells) == 1 and (self.sites_per_cell > 1 or not sites.cover_all):
            steps.append(cell_step(bonds, cells[0]))
        return steps

    def _boundaries(self, row: int) -> tuple[int, int]:
        """The elements of those that are held while `row` is measured."""
        above = self._size(row) + self._size(max(row - 1, 0))  # the last record holds that one
        below = self._stored[self.rows - row]
        return above + below, above + min(below, self._fewest)

    @cached_property
    def _profiles(self) -> list[Profile]:
        """By depth, until they stop changing."""
        profiles = [(1,) * (self.columns + 1)]
        limits = bond_sizes([self.chi] * self.columns, [self.down] * self.columns, self.chi)
        while len(profiles) < self.rows:
            rank = self.across ** (2 * len(profiles))
            profile = (1, *(min(limit, rank) for limit in limits))
            if profile == profiles[-1] and len(profiles) > 1:
                break
            profiles.append(profile)
        return profiles

    def _profile(self, depth: int) -> Profile:
        return self._profiles[min(depth, len(self._profiles) - 1)]

    @cached_property
    def _sizes(self) -> list[int]:
        sizes = (sum(a * b for a, b in pairwise(profile)) for profile in self._profiles[1:])
        return [0, *(size * self.down**2 for size in sizes)]

    def _size(self, depth: int) -> int:
        return self._sizes[min(depth, len(self._sizes) - 1)]

    @cached_property
    def _stored(self) -> list[int]:
        """For each depth, the elements of all boundaries that are less deep."""
        return list(accumulate(map(self._size, range(self.rows)), initial=0))

    @cached_property
    def _fewest(self) -> int:
        return most_stored(self.rows, recompute=True) * self._size(self.rows - 1)

    @cached_property
    def _kinds_of_column(self) -> int:
        return min(self.columns, max(2 * len(set(self._profiles[-1])) - 1, 3))

    def _middle(
        self, above: Profile, below: Profile, top: int, height: int
    ) -> list[tuple[Bonds, list[CellSizes]]]:
        """The sizes of the middle column, and of its mirror image if they differ."""
        ups = [self.down if 0 < row < self.rows else 1 for row in range(top, top + height + 1)]
        phys = self.phys_dim**self.sites_per_cell
        found = []
        for n in ((self.columns - 1) // 2, self.columns // 2):
            left, right = (self.across if 0 < cut < self.columns else 1 for cut in (n, n + 1))
            cells = [CellSizes(left, up, right, down, phys) for up, down in pairwise(ups)]
            found.append((Bonds(*above[n : n + 2], *below[n : n + 2]), cells))
        return found[:1] if found[0] == found[1] else found

    def _full_columns(self, above: Profile, below: Profile) -> int:
        """About how many middle columns the whole row is worth."""
        return int(sum(map(mul, above, below)) // (max(above) * max(below)))


class _OpenSites(NamedTuple):
    """What a strip's sweeps leave open in each column."""

    firsts: list[int]
    """The row of each."""
    seconds: list[int]
    carried: int
    """The open blocks that exist at once."""
    passing: int
    """Those of them that are taken across the column."""
    cover_all: bool
    """Whether every cell is in some pair."""

    @classmethod
    def of(cls, pairs: Pairs, has_line: bool) -> "_OpenSites":
        spans = {(0, 0): 0} if has_line else {}
        for first, reach in reaches(pairs).items():
            kind = first.row, first.sublattice
            spans[kind] = max(reach - first.column, spans.get(kind, 0))
        seconds = {(second.row, second.sublattice) for _, second in pairs}
        seconds |= {(0, 0)} if has_line else set()
        return cls(
            firsts=[row for row, _ in spans],
            seconds=[row for row, _ in seconds],
            carried=sum(spans.values()) + has_line,
            passing=sum(span > 1 for span in spans.values()) + has_line,
            cover_all=any(second.column - first.column == 1 for first, second in pairs),
        )
