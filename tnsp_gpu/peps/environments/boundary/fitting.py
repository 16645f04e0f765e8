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

from tnsp_gpu.peps.environments.boundary.column import AS_OPPOSITE, Column, mirrored, unit
from tnsp_gpu.peps.environments.double_layer import capped, closed
from tnsp_gpu.tensor import Tensor, concatenate, normalise, qr, random, resized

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
    tensors, blocks = [], [columns[0].end()]
    for column, guide in zip(columns, guides, strict=True):
        tensor, block = _fitted(column, blocks[-1], guide.rename({"free": "guide"}))
        tensors.append(tensor)
        blocks.append(block)
    return tensors, blocks[:-1]


def _blocks_from_the_right(columns: Sequence[Column], below: Boundary) -> list[Tensor]:
    blocks = [columns[0].end()]
    for column, tensor in zip(columns[:0:-1], below[:0:-1], strict=True):
        blocks.append(column.mirrored().grown(blocks[-1], mirrored(tensor).adjoint()))
    return blocks


def _widened(block: Tensor, noise: Tensor) -> Tensor:
    return concatenate([block, noise.select({"free": slice(block.dim("free"), None)})], "free")


def _fitted(column: Column, block: Tensor, guide: Tensor) -> tuple[Tensor, Tensor]:
    layer = column.layer()
    # The pieces are needed twice. If there are several, that is because they do not fit together.
    kept = list(layer.in_pieces(block)) if block.dim("free") <= layer.width(block) else None
    centre = capped(kept or layer.in_pieces(block), guide)
    isometry = qr(centre, ("free", "inner", "inner*"), bond="end")[0]
    del centre
    grown = closed(kept or layer.in_pieces(block), isometry.adjoint())
    return isometry.rename({new: old for old, new in AS_OPPOSITE.items()}), normalise(grown)[0]


def _random_guides(columns: Sequence[Column], chi: int) -> Iterator[Tensor]:
    tops = [column.above.dim("right") for column in columns]
    sides = [column.cells[0].dim("right") for column in columns]
    bonds = bond_sizes(
        [top * side**2 for top, side in zip(tops, sides, strict=True)],
        [column.cells[0].dim("down") for column in columns],
        chi,
    )
    like = columns[0].above
    largest = {"free": max(bonds), "ket": max(sides), "bra": max(sides), "chi": max(tops)}
    noise = random(largest, dtype=like.dtype, device=like.device, seed=0, distribution="normal")
    for bond, side, top in zip(bonds, sides, tops, strict=True):
        yield resized(noise, dict(zip(largest, (bond, side, side, top), strict=True)))


def _drained(blocks: list[Tensor]) -> Iterator[Tensor]:
    """Last first, each freed as its successor is made."""
    while blocks:
        yield blocks.pop()
