"""One column of a strip, which is one or two rows of cells between two boundaries.

A boundary's tensors have the legs left, ket, bra and right. An environment is all of a strip on
one side of a cut, with the legs that `double_layer` gives it:

    ┌───┐── chi      ──●──      the boundary above
    │   │              ║
    │   │══ ket, bra ══◉══      a cell and its adjoint
    │   │              ║
    └───┘── free     ──●──      the boundary below

Environments grow to the right. One that is to grow to the left is given the mirror image of each
column. The two kinds have the same legs, so they contract with each other.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

from tnsp_gpu.peps.environments.double_layer import DoubleLayer, layer_legs
from tnsp_gpu.peps.environments.grid import SIDES
from tnsp_gpu.tensor import Tensor, normalise, ones

AS_OPPOSITE = {"left": "free", "ket": "inner", "bra": "inner*", "right": "end"}
"""The names that the double layer has for the legs of the boundary below."""
_MIRROR = {"left": "right", "right": "left"}
_UP = SIDES.index("up")

Opened = Mapping[tuple[int, str], str]


class Column(NamedTuple):
    above: Tensor
    cells: Sequence[Tensor]
    piece_bytes: int | None

    def mirrored(self) -> Self:
        cells = [mirrored(cell) for cell in self.cells]
        return self._replace(above=mirrored(self.above), cells=cells)

    def end(self) -> Tensor:
        """The environment beyond the end of the strip."""
        layers = [leg for row in range(len(self.cells)) for leg in layer_legs(row)]
        return unit(("free", *layers, "chi"), like=self.above)

    def layer(self, opened: Opened | None = None) -> DoubleLayer:
        """Made when it is needed, since it holds a copy of each complex cell."""
        edge = self.above.rename({"left": "in", "right": "out"})
        return DoubleLayer.along(_UP, edge, self.cells, self.piece_bytes, opened=opened)

    def grown(self, environment: Tensor, below: Tensor, opened: Opened | None = None) -> Tensor:
        """The environment with this column in it, of norm 1."""
        return normalise(self.layer(opened).crossed(environment, below.rename(AS_OPPOSITE)))[0]


def mirrored(tensor: Tensor) -> Tensor:
    return tensor.rename(_MIRROR)


def unit(legs: Sequence[str], like: Tensor) -> Tensor:
    return ones(dict.fromkeys(legs, 1), dtype=like.dtype, device=like.device)
