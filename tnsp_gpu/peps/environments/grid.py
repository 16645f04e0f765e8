"""Any two-dimensional state as a square network, with one tensor for each cell.

The sites of a cell are contracted. A diagonal bond runs along its row to the next cell, passes
through that, and goes on along the column:

    ●━━━━━━━┓ ●
    │       ┃ │         the thick line is the bond from the upper left to the lower right
    ●────── ┗━●
"""

from collections import defaultdict
from collections.abc import Iterator
from math import prod
from typing import NamedTuple, Self

from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor, contract, identity, normalise

SIDES = ("left", "up", "right", "down")
_SIDE_TOWARDS = {(0, -1): "left", (-1, 0): "up", (0, 1): "right", (1, 0): "down"}

Cell = tuple[int, int]


class Grid(NamedTuple):
    """`cells[row][column]` has the legs left, up, right, down, and `phys.n` for sublattice n."""

    cells: tuple[tuple[Tensor, ...], ...]

    @classmethod
    def of(cls, state: NetworkState) -> Self:
        """Each tensor is scaled to norm 1."""
        lattice, sizes = state.lattice, StateShape.of(state).bond_sizes
        sides, passing = _routes(lattice)
        nodes = state.as_peps().nodes

        def cell_tensor(cell: Cell) -> Tensor:
            first = (cell[0] * lattice.shape[1] + cell[1]) * lattice.sites_per_cell
            parts = []
            for site in range(first, first + lattice.sites_per_cell):
                names = {"phys": f"phys.{site - first}"}
                for end in lattice.ends[site]:
                    role = (
                        "inside" if end.shift == (0, 0) else "first" if end.is_first else "second"
                    )
                    names[end.leg] = f"{end.bond}:{role}"
                dangling = [leg for leg in lattice.legs(site) if leg not in names]
                parts.append(normalise(nodes[site])[0].squeeze(dangling).rename(names))
            for bond in passing[cell]:
                legs = (f"{bond}:in", f"{bond}:out")
                parts.append(identity(sizes[bond], legs, dtype=state.dtype, device=state.device))
            tensor = contract(*parts)
            for side in SIDES:
                legs_out = [f"{bond}:{role}" for bond, role in sides[cell, side]]
                tensor = tensor.fuse(legs_out, side) if legs_out else tensor.expand(side)
            tensor = tensor.permute(*SIDES, *(f"phys.{n}" for n in range(lattice.sites_per_cell)))
            # The sides are never split. Without its name, a leg forgets what it was fused from.
            tensor = tensor.rename(dict.fromkeys(SIDES)).rename(dict(enumerate(SIDES)))
            return normalise(tensor.contiguous())[0]

        rows, columns = lattice.shape
        return cls(tuple(tuple(cell_tensor((r, c)) for c in range(columns)) for r in range(rows)))


def grid_sizes(shape: StateShape) -> list[list[dict[str, int]]]:
    """The size of each side of each cell, and of all its physical legs together as "phys"."""
    sides, _ = _routes(shape.lattice)
    (rows, columns), sizes = shape.lattice.shape, shape.bond_sizes
    phys = {"phys": shape.phys_dim**shape.lattice.sites_per_cell}
    return [
        [
            {side: prod(sizes[bond] for bond, _ in sides[(r, c), side]) for side in SIDES} | phys
            for c in range(columns)
        ]
        for r in range(rows)
    ]


def _routes(
    lattice: Lattice,
) -> tuple[dict[tuple[Cell, str], list[tuple[int, str]]], dict[Cell, list[int]]]:
    """The bonds through each side of each cell, and the bonds that only pass a cell."""
    sides: dict[tuple[Cell, str], list[tuple[int, str]]] = defaultdict(list)
    passing: dict[Cell, list[int]] = defaultdict(list)
    rows, columns = lattice.shape
    # By direction, so that equal cells fuse their legs in the same order.
    for number, bond in sorted(enumerate(lattice.bonds), key=lambda item: item[1].direction):
        row, column, _ = lattice.position(bond.first)
        hops = list(_hops(bond.shift))
        for n, (down, right) in enumerate(hops):
            sides[(row, column), _SIDE_TOWARDS[down, right]].append(
                (number, "out" if n else "first")
            )
            row, column = (row + down) % rows, (column + right) % columns
            arrives = n == len(hops) - 1
            sides[(row, column), _SIDE_TOWARDS[-down, -right]].append(
                (number, "second" if arrives else "in")
            )
            if not arrives:
                passing[row, column].append(number)
    return sides, passing


def _hops(shift: Cell) -> Iterator[Cell]:
    if shift[1]:
        yield 0, shift[1]
    if shift[0]:
        yield shift[0], 0
