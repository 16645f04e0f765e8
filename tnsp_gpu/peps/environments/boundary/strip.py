"""The density matrices within one strip, from one sweep each way."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from tnsp_gpu.peps.environments.boundary.column import AS_OPPOSITE, Column, mirrored
from tnsp_gpu.peps.environments.boundary.fitting import Boundary
from tnsp_gpu.peps.environments.boundary.placement import Pairs, StripSite
from tnsp_gpu.peps.environments.boundary.recompute import backwards
from tnsp_gpu.tensor import Tensor, contract

_PAIR_LEGS = ("first", "second", "first*", "second*")


class _FromRight(NamedTuple):
    """What a column gets from the sweep to the left."""

    beyond: Tensor
    opened: dict[StripSite, Tensor]
    """Environments that include the column, with one of its sites open."""


def density_matrices(
    columns: Sequence[Column],
    below: Boundary,
    pairs: Pairs,
    cells: Collection[int],
    recompute: bool,
) -> Iterator[tuple[int | tuple[int, int], Tensor]]:
    """Those of `pairs` under their two sites, and those of `cells` under their column.

    A pair's first site is left open and carried along, until it meets the environment from the
    right in which the second is open. So memory does not depend on their distance.

        ┌───┐───●───●──   ──●───┌───┐
        │   │═══○═══◉══   ══○═══│   │        ○: open
        └───┘───●───●──   ──●───└───┘
    """
    reach = {first: second.column for first, second in sorted(pairs)}  # its last partner
    starting: dict[int, list[StripSite]] = defaultdict(list)
    ending: dict[int, dict[StripSite, list[StripSite]]] = defaultdict(lambda: defaultdict(list))
    for first in reach:
        starting[first.column].append(first)
    for first, second in sorted(pairs):
        ending[second.column][second].append(first)

    def opened(right: Tensor, n: int, second: StripSite) -> Tensor:
        return columns[n].mirrored().grown(right, mirrored(below[n]), second.opened_as("second"))

    def arrived(right: Tensor, n: int) -> _FromRight:
        if not keeps_open(len(columns[n].cells), recompute):
            return _FromRight(right, {})
        # Only for neighbours, so that a longer line stores no more.
        near = (second for second, firsts in ending[n].items() if firsts[-1].column == n - 1)
        return _FromRight(right, {second: opened(right, n, second) for second in near})

    def moved_left(last: _FromRight, steps: int) -> _FromRight:
        n = len(columns) - 1 - steps
        for environment in last.opened.values():
            return arrived(environment.trace({"second": "second*"}), n - 1)
        return arrived(columns[n].mirrored().grown(last.beyond, mirrored(below[n])), n - 1)

    left = columns[0].end()
    rights = backwards(arrived(left, len(columns) - 1), moved_left, len(columns), recompute)
    carried: dict[StripSite, Tensor] = {}
    for n, column in enumerate(columns):
        right, ready = next(rights)
        if n in cells:
            yield n, column.layer().density_matrix(left, below[n].rename(AS_OPPOSITE), right)
        for second, partners in ending[n].items():
            rest = ready.pop(second) if second in ready else opened(right, n, second)
            for first in partners:
                yield (first.site, second.site), contract(carried[first], rest, output=_PAIR_LEGS)
            del rest
        del right

        carried = {first: carried[first] for first in carried if reach[first] > n}
        for first in carried:
            carried[first] = column.grown(carried[first], below[n])
        for first in starting[n]:
            carried[first] = column.grown(left, below[n], first.opened_as("first"))
        if starting[n]:
            left = carried[starting[n][0]].trace({"first": "first*"})
        elif n < len(columns) - 1:
            left = column.grown(left, below[n])


def keeps_open(height: int, recompute: bool) -> bool:
    """Whether open environments are stored on the way left, which saves a sweep."""
    return height == 1 and not recompute
