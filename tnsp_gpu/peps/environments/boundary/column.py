"""Moving a block across one column of a strip: the step that all the work is made of.

A strip is one or two rows of cells between two boundaries, whose tensors have the legs left, ket,
bra and right. A block is all of a strip on one side of a cut:

    ┌───┐── top          ──●──      the boundary above
    │   │                  ║
    │   │══ ket.0, bra.0 ══◉══      a cell and its conjugate, which are never merged
    │   │                  ║
    └───┘── bottom       ──●──      the boundary below

Blocks grow to the right. One that is to grow to the left is given the mirror image of each column.
The two kinds have the same legs, so they contract with each other.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

from tnsp_gpu.peps.environments.grid import even_slices, unit_norm
from tnsp_gpu.tensor import Tensor, contract, ones

_MIRROR = {"left": "right", "right": "left"}

Piece = tuple[slice, Tensor]
"""A range of a block's bottom leg, and what has become of that part of the block."""


class Opening(NamedTuple):
    """A site of a column whose physical legs stay open, as `label` and `label*`."""

    row: int
    sublattice: int
    label: str


class Column(NamedTuple):
    above: Tensor
    cells: Sequence[Tensor]
    width: int
    """How much of a block's bottom leg is worked on at a time. It bounds the intermediates."""

    def mirrored(self) -> Self:
        cells = [mirrored(cell) for cell in self.cells]
        return self._replace(above=mirrored(self.above), cells=cells)

    def edge(self) -> Tensor:
        """The block beyond the end of the strip."""
        layers = [f"{layer}.{row}" for row in range(len(self.cells)) for layer in ("ket", "bra")]
        return unit(("bottom", *layers, "top"), like=self.above)

    def grown(self, block: Tensor, below: Tensor, opening: Opening | None = None) -> Tensor:
        """The block with this column in it, of norm 1."""
        return closed(self.pieces(block, opening), below)

    def pieces(self, block: Tensor, opening: Opening | None = None) -> Iterator[Piece]:
        """The block with all of this column but the boundary below, in slices.

        ┌───┐───●── top
        │   │═══◉══ ket.0, bra.0
        │   │   ║
        │   │   ket, bra
        └───┘── bottom
        """
        factors = list(self._factors(opening))
        for part in self._parts(block):
            yield part, _taken_in(block.select({"bottom": part}), factors)

    def cell_density(self, left: Tensor, below: Tensor, right: Tensor) -> Tensor:
        """Of all sites of the only cell, with the legs `phys.n` and `phys.n*`.

        The bra comes last, so that no large tensor has two sets of physical legs.

        ┌───┐───●───┌───┐
        │   │═══◉═══│   │
        └───┘───●───└───┘
        """
        above, ket, _ = self._factors(None)
        right, below = right.rename({"bottom": "right"}), below.rename({"left": "bottom"})
        total = None
        for part in self._parts(left):
            upper = _taken_in(left.select({"bottom": part}), [above, ket])
            upper = upper.rename({"bra.0": "left", "bra": "up"})
            lower = contract(below.select({"bottom": part}), right)
            term = contract(upper, lower.rename({"bra.0": "right", "bra": "down"}))
            total = term if total is None else total + term
            del upper, lower
        assert total is not None
        cell = self.cells[0]
        return contract(total, cell.conj().rename({leg: f"{leg}*" for leg in _physical(cell)}))

    def _parts(self, block: Tensor) -> list[slice]:
        return even_slices(block.dim("bottom"), self.width)

    def _factors(self, opening: Opening | None) -> Iterator[tuple[Tensor, dict[str, str]]]:
        """Each tensor from the top down, with the names that its new legs take afterwards."""
        yield self.above.rename({"left": "top"}), {"right": "top"}
        for row, cell in enumerate(self.cells):
            for layer, tensor, star in (("ket", cell, ""), ("bra", cell.conj(), "*")):
                names = {"left": f"{layer}.{row}", "up": layer}
                if opening is not None and opening.row == row:
                    names[f"phys.{opening.sublattice}"] = opening.label + star
                yield tensor.rename(names), {"right": f"{layer}.{row}", "down": layer}


def closed(pieces: Iterable[Piece], below: Tensor) -> Tensor:
    """The block, of norm 1, that its pieces make with the boundary below."""
    below = below.rename({"left": "bottom"})
    total = None
    for part, piece in pieces:
        term = contract(piece, below.select({"bottom": part}))
        del piece  # or it would live on while the next is made
        total = term if total is None else total + term
        del term
    assert total is not None
    return unit_norm(total).rename({"right": "bottom"})


def mirrored(tensor: Tensor) -> Tensor:
    return tensor.rename(_MIRROR)


def unit(legs: Sequence[str], like: Tensor) -> Tensor:
    return ones(dict.fromkeys(legs, 1), dtype=like.dtype, device=like.device)


def _taken_in(block: Tensor, factors: Iterable[tuple[Tensor, dict[str, str]]]) -> Tensor:
    for factor, names in factors:
        block = contract(block, factor).rename(names)
    return block


def _physical(cell: Tensor) -> list[str]:
    return [name for name in cell.names if name and name.startswith("phys")]
