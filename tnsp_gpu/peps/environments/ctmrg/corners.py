"""An enlarged corner as a matrix of size χD², which is only ever applied to about χ vectors.

C ─── E ─── out
│     ║
E ══ site ══ out
│     ║
in    in
"""

from tnsp_gpu.peps.environments.ctmrg.environment import Environment
from tnsp_gpu.peps.environments.double_layer import CUT_LEGS, TURNED
from tnsp_gpu.peps.environments.grid import Cell
from tnsp_gpu.tensor import Tensor, contract, joined
from tnsp_gpu.tensor.resizing import stored


class FormedCorner:
    """Holds its χ²D⁴ elements, so that each application is one matrix product for each piece.

    One matrix would need fresh memory each time, and its long sums round worse.
    """

    def __init__(self, environment: Environment, number: int, cell: Cell) -> None:
        layer, legs = environment.layer(number + 1, cell), ("row", *TURNED, *CUT_LEGS)
        parts = layer.in_pieces(environment.edge_with_corner(number, cell))
        rows = ((p, part.rename({"free": "row"}).permute(legs).contiguous()) for p, part in parts)
        self._rows = stored(rows, "row")

    def from_out(self, vectors: Tensor) -> Tensor:
        vectors = vectors.permute(*CUT_LEGS, "free").contiguous()
        products = ((piece, contract(rows, vectors)) for piece, rows in self._rows)
        return joined(products, "row").rename(TURNED | {"row": "chi"})

    def from_in(self, vectors: Tensor) -> Tensor:
        vectors = vectors.permute(*CUT_LEGS, "free").contiguous()
        vectors = vectors.rename({"chi": "row", "ket": "inner", "bra": "inner*"})
        products = (contract(rows, piece.of(vectors, "row")) for piece, rows in self._rows)
        return sum(products, next(products))


class SlicedCorner:
    """Never formed: vectors go through its four parts in turn, for about twice the work."""

    def __init__(self, environment: Environment, number: int, cell: Cell) -> None:
        self._environment, self._number, self._cell = environment, number, cell

    def from_out(self, vectors: Tensor) -> Tensor:
        cap = self._environment.edge_with_corner(self._number, self._cell)
        layer = self._environment.layer(self._number + 1, self._cell, clockwise=False)
        return layer.turned(vectors, cap)

    def from_in(self, vectors: Tensor) -> Tensor:
        cap = self._environment.edge_with_corner(self._number + 1, self._cell, clockwise=False)
        return self._environment.layer(self._number, self._cell).turned(vectors, cap)


EnlargedCorner = FormedCorner | SlicedCorner
CornerKind = type[EnlargedCorner]
