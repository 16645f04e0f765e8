"""An enlarged corner as a matrix of size χD², which is only ever applied to thin blocks.

C ─── E ─── out
│     ║
E ══ site ══ out
│     ║
in    in
"""

from typing import Protocol

from tnsp_gpu.peps.environments.ctmrg.environment import Environment
from tnsp_gpu.peps.environments.double_layer import CUT_LEGS, TURNED
from tnsp_gpu.peps.environments.grid import Cell
from tnsp_gpu.tensor import Tensor, contract, joined


class EnlargedCorner(Protocol):
    """Blocks have the legs chi, ket and bra, and their columns on the leg "free"."""

    def from_out(self, block: Tensor) -> Tensor: ...
    def from_in(self, block: Tensor) -> Tensor: ...


class FormedCorner:
    """Holds its χ²D⁴ elements, so that each application is one matrix product."""

    def __init__(self, environment: Environment, number: int, cell: Cell) -> None:
        parts = environment.strip(number + 1, cell).in_pieces(environment.bracket(number, cell))
        legs = ("free", *TURNED, *CUT_LEGS)
        matrix = joined(((piece, part.permute(legs)) for piece, part in parts), "free")
        self._matrix = matrix.contiguous().rename({"free": "row"})

    def from_out(self, block: Tensor) -> Tensor:
        block = block.permute(*CUT_LEGS, "free").contiguous()
        return contract(self._matrix, block).rename(TURNED | {"row": "chi"})

    def from_in(self, block: Tensor) -> Tensor:
        block = block.permute(*CUT_LEGS, "free").contiguous()
        return contract(self._matrix, block.rename({"chi": "row", "ket": "inner", "bra": "inner*"}))


class SlicedCorner:
    """Never formed: a block goes through its four parts in turn, for about twice the work."""

    def __init__(self, environment: Environment, number: int, cell: Cell) -> None:
        self._environment, self._number, self._cell = environment, number, cell

    def from_out(self, block: Tensor) -> Tensor:
        environment, number, cell = self._environment, self._number, self._cell
        strip = environment.strip(number + 1, cell, clockwise=False)
        return strip.turned(block, environment.bracket(number, cell))

    def from_in(self, block: Tensor) -> Tensor:
        environment, number, cell = self._environment, self._number, self._cell
        strip = environment.strip(number, cell)
        return strip.turned(block, environment.bracket(number + 1, cell, clockwise=False))
