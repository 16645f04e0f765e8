"""Taking a row into a boundary, without forming their product of bond size χD².

A sweep builds the new boundary one isometry at a time. The tensor of each column spans the old
boundary and the row, seen through the isometries so far and through a guide on the other side:

    ┌───┐───●───┌───┐
    │   │═══◉═══│   │       block, column and guide
    │   │   ║   │   │
    └───┘─     ─└───┘       the QR of this gives the new tensor

The first sweep is guided by a random matrix, which makes it a randomised zip-up, and by the
boundary of a smaller χ if there is one. The second runs the other way, guided by the blocks of the
first, which makes it the variational fit.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

from tnsp_gpu.peps.environments.boundary.column import Column, Piece, closed, mirrored, unit
from tnsp_gpu.tensor import Tensor, concatenate, contract, qr, random

Boundary = Sequence[Tensor]

SWEEPS = 2


def empty_boundary(row: Sequence[Tensor]) -> Boundary:
    return [unit(("left", "ket", "bra", "right"), like=row[0])] * len(row)


def absorbed(
    boundary: Boundary, row: Sequence[Tensor], chi: int, width: int, start: Boundary = ()
) -> Boundary:
    """The boundary of norm 1 below `row`, from the one above it. `start` is it at a smaller χ."""
    columns = [Column(above, (cell,), width) for above, cell in zip(boundary, row, strict=True)]
    guides = _random_guides(columns, chi)
    if start:
        guides = map(_widened, _drained(_blocks_from_the_right(columns, start)), guides)
    blocks = _sweep(columns, guides)[1]
    tensors = _sweep([column.mirrored() for column in reversed(columns)], _drained(blocks))[0]
    return [mirrored(tensor) for tensor in reversed(tensors)]


def bond_sizes(uncompressed: Sequence[int], downward: Sequence[int], chi: int) -> list[int]:
    """The bond after each column: χ, unless the row cannot have that rank there."""

    def capacities(sizes: Iterable[int]) -> list[int]:
        return list(accumulate(sizes, lambda rank, size: min(rank * size**2, chi), initial=1))

    from_left, from_right = capacities(downward), capacities(reversed(downward))[::-1]
    return list(map(min, uncompressed, from_left[1:], from_right[1:]))


def _sweep(
    columns: Sequence[Column], guides: Iterable[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """The new tensors, and the block before each of them."""
    tensors, blocks = [], [columns[0].edge()]
    for column, guide in zip(columns, guides, strict=True):
        tensor, block = _fitted(column, blocks[-1], guide.rename({"bottom": "guide"}))
        tensors.append(tensor)
        blocks.append(block)
    return tensors, blocks[:-1]


def _blocks_from_the_right(columns: Sequence[Column], below: Boundary) -> list[Tensor]:
    blocks = [columns[0].edge()]
    for column, tensor in zip(columns[:0:-1], below[:0:-1], strict=True):
        blocks.append(column.mirrored().grown(blocks[-1], mirrored(tensor).conj()))
    return blocks


def _widened(block: Tensor, noise: Tensor) -> Tensor:
    return concatenate(
        [block, noise.select({"bottom": slice(block.dim("bottom"), None)})], "bottom"
    )


def _fitted(column: Column, block: Tensor, guide: Tensor) -> tuple[Tensor, Tensor]:
    # The pieces are needed twice. If they are slices, that is because they do not fit together.
    kept = list(column.pieces(block)) if block.dim("bottom") <= column.width else None

    def pieces() -> Iterable[Piece]:
        return kept or column.pieces(block)

    def guided(piece: Piece) -> Tensor:
        return contract(piece[1], guide, output=("bottom", "ket", "bra", "guide"))

    centre = concatenate(list(map(guided, pieces())), "bottom")
    tensor = qr(centre, ("bottom", "ket", "bra"), bond="right")[0].rename({"bottom": "left"})
    del centre
    return tensor, closed(pieces(), tensor.conj())


def _random_guides(columns: Sequence[Column], chi: int) -> Iterator[Tensor]:
    tops = [column.above.dim("right") for column in columns]
    sides = [column.cells[0].dim("right") for column in columns]
    bonds = bond_sizes(
        [top * side**2 for top, side in zip(tops, sides, strict=True)],
        [column.cells[0].dim("down") for column in columns],
        chi,
    )
    like = columns[0].above
    largest = {"bottom": max(bonds), "ket.0": max(sides), "bra.0": max(sides), "top": max(tops)}
    noise = random(largest, dtype=like.dtype, device=like.device, seed=0, distribution="normal")
    for bond, side, top in zip(bonds, sides, tops, strict=True):
        yield noise.select(dict(zip(largest, map(slice, (bond, side, side, top)), strict=True)))


def _drained(blocks: list[Tensor]) -> Iterator[Tensor]:
    """Last first, each freed as its successor is made."""
    while blocks:
        yield blocks.pop()
