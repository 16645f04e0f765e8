"""The density matrices within one strip, from one sweep each way."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from tnsp_gpu.peps.boundary.column import Column, Opening, mirrored
from tnsp_gpu.peps.boundary.fitting import Boundary
from tnsp_gpu.peps.boundary.placement import Pairs, Place, reaches
from tnsp_gpu.peps.boundary.replay import backwards
from tnsp_gpu.tensor import Tensor, contract

_PAIR_LEGS = ("first", "second", "first*", "second*")


def densities(
    columns: Sequence[Column],
    below: Boundary,
    pairs: Pairs,
    cells: Collection[int],
    recompute: bool,
) -> Iterator[tuple[int | tuple[int, int], Tensor]]:
    """Those of `pairs` under their two sites, and those of `cells` under their column.

    A pair's first site is left open and carried along, until it meets the block from the right in
    which the second is open. So memory does not depend on how far apart they are.

        ┌───┐───●───●──   ──●───┌───┐
        │   │═══○═══◉══   ══○═══│   │        ○: open
        └───┘───●───●──   ──●───└───┘
    """
    reach = reaches(pairs)
    starting: dict[int, list[Place]] = defaultdict(list)
    ending: dict[int, dict[Place, list[Place]]] = defaultdict(lambda: defaultdict(list))
    for first in reach:
        starting[first.column].append(first)
    for first, second in sorted(pairs):
        ending[second.column][second].append(first)

    def grown_leftwards(block: Tensor, n: int, opening: Opening | None = None) -> Tensor:
        return columns[n].mirrored().grown(block, mirrored(below[n]), opening)

    left = columns[0].edge()
    rights = backwards(left, lambda block, n: grown_leftwards(block, ~n), len(columns), recompute)
    carried: dict[Place, Tensor] = {}
    for n, (column, right) in enumerate(zip(columns, rights, strict=True)):
        if n in cells:
            yield n, column.cell_density(left, below[n], right)
        for second, partners in ending[n].items():
            rest = grown_leftwards(right, n, Opening(second.row, second.sublattice, "second"))
            for first in partners:
                yield (first.site, second.site), contract(carried[first], rest, output=_PAIR_LEGS)
            del rest

        carried = {first: block for first, block in carried.items() if reach[first] > n}
        for first in carried:
            carried[first] = column.grown(carried[first], below[n])
        for first in starting[n]:
            opening = Opening(first.row, first.sublattice, "first")
            carried[first] = column.grown(left, below[n], opening)
        if starting[n]:
            left = _traced(carried[starting[n][0]])
        else:
            left = column.grown(left, below[n])


def _traced(block: Tensor) -> Tensor:
    return block.trace({"first": "first*"})
