"""The memory and the work of taking in one column, from its sizes alone. It follows `Column`."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

_COPIED_WHOLE = 1 << 18  # a larger operand is permuted a part at a time
_COPIED_SHARE = 4
_QR_COPIES = 4


class Bonds(NamedTuple):
    top_left: int
    top_right: int
    bottom_left: int
    bottom_right: int


class CellSizes(NamedTuple):
    left: int
    up: int
    right: int
    down: int
    phys: int


class Step(NamedTuple):
    """In elements."""

    length: int
    """Of the leg that is sliced."""
    stages: tuple[tuple[int, int, int], ...]
    """For each contraction, its operand and its result per unit of that leg, and what is fixed."""
    result: int
    products: int

    def peak(self, width: int) -> int:
        summed = self.result if width < self.length else 0
        width = min(width, self.length)
        return summed + max(
            width * (operand + result) + _copied(width * operand) + fixed
            for operand, result, fixed in self.stages
        )


def step(
    bonds: Bonds,
    cells: Sequence[CellSizes],
    opening: tuple[int, int] | None = None,
    *,
    carried: int = 1,
    fitted: bool = False,
) -> Step:
    """`opening` is an open site's row and size; `carried` is the size of the block's open legs."""
    up, down = cells[0].up, cells[-1].down
    block = carried * bonds.top_left * prod(cell.left**2 for cell in cells)
    size = block // bonds.top_left * bonds.top_right * up**2
    stages = [(0, size, bonds.top_left * up**2 * bonds.top_right + block * bonds.bottom_left)]
    products = size * bonds.top_left
    for row, cell in enumerate(cells):
        opened = opening[1] if opening and opening[0] == row else 1
        entering, leaving = cell.left * cell.up, cell.right * cell.down
        half = size // entering * leaving * cell.phys
        whole = half // (entering * cell.phys) * leaving * opened**2
        copies = 3 * prod(cell)
        stages += [(size, half, copies), (half, whole, copies)]
        products += (half + whole * cell.phys // opened) * entering
        size = whole

    result = size // down**2 * bonds.bottom_right
    below = bonds.bottom_left * down**2 * bonds.bottom_right
    stages += [(size, 0, 2 * result + 2 * below), (0, 0, 2 * result)]
    products += size * bonds.bottom_right * (2 if fitted else 1)
    if fitted:
        stages.append((size, 0, 2 * result + _QR_COPIES * below))
    return Step(bonds.bottom_left, tuple(stages), result, products * bonds.bottom_left)


def cell_step(bonds: Bonds, cell: CellSizes) -> Step:
    """The density matrix of a whole cell."""
    common = step(bonds, [cell])
    upper = common.stages[1][1]
    lower = bonds.top_right * (cell.right * cell.down) ** 2
    ket = prod(cell)
    copies = bonds.bottom_right * (
        bonds.top_right * cell.right**2 + bonds.bottom_left * cell.down**2
    )
    # Here both operands are large, and both may be copied whole.
    closing = (upper, 2 * lower + upper, 5 * ket + copies)
    return common._replace(stages=(*common.stages[:2], closing), result=ket)


def _copied(operand: int) -> int:
    return min(operand, max(_COPIED_WHOLE, operand // _COPIED_SHARE))
