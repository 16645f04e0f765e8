"""An enlarged corner as a matrix of size χD², which is only ever applied to thin blocks.

C ─── E ─── out
│     ║
E ══ site ══ out
│     ║
in    in
"""

from typing import Protocol

from tnsp_gpu.peps.environments.ctmrg.environment import Environment
from tnsp_gpu.peps.environments.ctmrg.strip import BLOCK_LEGS, TURNED
from tnsp_gpu.peps.environments.grid import Cell
from tnsp_gpu.tensor import Tensor, concatenate, contract


class EnlargedCorner(Protocol):
    """Blocks have the legs chi, ket and bra, and their columns on the leg "free"."""

    def from_out(self, block: Tensor) -> Tensor: ...
    def from_in(self, block: Tensor) -> Tensor: ...


class FormedCorner:
    """Holds its χ²D⁴ elements, so that each application is one matrix product."""

    def __init__(self, environment: Environment, number: int, cell: Cell) -> None:
        pieces = environment.strip(number + 1, cell).pieces(environment.bracket(number, cell))
        self._rows = [
            (part, piece.rename({"free": "row"}).permute("row", *TURNED, *BLOCK_LEGS).contiguous())
            for part, piece in pieces
        ]

    def from_out(self, block: Tensor) -> Tensor:
        block = block.permute(*BLOCK_LEGS, "free").contiguous()
        products = concatenate([contract(rows, block) for _, rows in self._rows], "row")
        return products.rename(TURNED | {"row": "chi"})

    def from_in(self, block: Tensor) -> Tensor:
        block = block.permute(*BLOCK_LEGS, "free").contiguous()
        block = block.rename({"chi": "row", "ket": "inner", "bra": "inner*"})
        products = (contract(rows, block.select({"row": part})) for part, rows in self._rows)
        return sum(products, next(products))


class SlicedCorner:
    """Never formed: a block goes through its four parts in turn, for about twice the work."""

    def __init__(self, environment: Environment, number: int, cell: Cell) -> None:
        self._environment, self._number, self._cell = environment, number, cell

    def from_out(self, block: Tensor) -> Tensor:
        environment, number, cell = self._environment, self._number, self._cell
        strip = environment.strip(number + 1, cell, clockwise=False)
        return strip.turn(block, environment.bracket(number, cell))

    def from_in(self, block: Tensor) -> Tensor:
        environment, number, cell = self._environment, self._number, self._cell
        strip = environment.strip(number, cell)
        return strip.turn(block, environment.bracket(number + 1, cell, clockwise=False))
