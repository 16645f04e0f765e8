"""Taking a row into a boundary, without forming their product of bond size χD².

A sweep builds the new boundary one isometry at a time. The tensor of each column spans the old
boundary and the row, seen through the isometries so far and through a guide on the other side:

    ┌───┐───●───┌───┐
    │   │═══◉═══│   │       environment, column and guide
    │   │   ║   │   │
    └───┘─     ─└───┘       the QR of this gives the new tensor

The first sweep is guided by a random matrix, which makes it a randomised zip-up, and by the
boundary of a smaller χ if there is one. The second runs the other way, guided by the environments
of the first, which makes it the variational fit.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

from tnsp_gpu.peps.environments.boundary.column import AS_OPPOSITE, Column, mirrored, unit
from tnsp_gpu.peps.environments.double_layer import capped, closed
from tnsp_gpu.tensor import Tensor, normalise, qr, random, resized

Boundary = Sequence[Tensor]


def empty_boundary(row: Sequence[Tensor]) -> Boundary:
    return [unit(("left", "ket", "bra", "right"), like=row[0])] * len(row)


def absorbed(
    boundary: Boundary,
    row: Sequence[Tensor],
    chi: int,
    piece_bytes: int | None,
    start: Boundary = (),
) -> Boundary:
    """The boundary of norm 1 below `row`, from the one above it. `start` is it at a smaller χ."""
    columns = [
        Column(above, (cell,), piece_bytes) for above, cell in zip(boundary, row, strict=True)
    ]
    guides = _random_guides(columns, chi)
    if start:
        guides = map(_widened, _drained(_environments_from_the_right(columns, start)), guides)
    environments = _sweep(columns, guides)[1]
    tensors = _sweep([column.mirrored() for column in reversed(columns)], _drained(environments))[0]
    return [mirrored(tensor) for tensor in reversed(tensors)]


def _bond_sizes(uncompressed: Sequence[int], downward: Sequence[int], chi: int) -> list[int]:
    """The bond after each column: χ, unless the row cannot have that rank there."""

    def capacities(sizes: Iterable[int]) -> list[int]:
        return list(accumulate(sizes, lambda rank, size: min(rank * size**2, chi), initial=1))

    from_left, from_right = capacities(downward), capacities(reversed(downward))[::-1]
    return list(map(min, uncompressed, from_left[1:], from_right[1:]))


def _sweep(
    columns: Sequence[Column], guides: Iterable[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """The new tensors, and the environment before each of them."""
    tensors, environments = [], [columns[0].end()]
    for column, guide in zip(columns, guides, strict=True):
        tensor, environment = _fitted(column, environments[-1], guide.rename({"free": "guide"}))
        tensors.append(tensor)
        environments.append(environment)
    return tensors, environments[:-1]


def _environments_from_the_right(columns: Sequence[Column], below: Boundary) -> list[Tensor]:
    environments = [columns[0].end()]
    for column, tensor in zip(columns[:0:-1], below[:0:-1], strict=True):
        environments.append(column.mirrored().grown(environments[-1], mirrored(tensor).adjoint()))
    return environments


def _widened(guide: Tensor, noise: Tensor) -> Tensor:
    """`guide`, and then the noise in the values of "free" that it lacks."""
    whole, known = {"free": noise.dim("free")}, {"free": guide.dim("free")}
    return noise - resized(resized(noise, known), whole) + resized(guide, whole)


def _fitted(column: Column, environment: Tensor, guide: Tensor) -> tuple[Tensor, Tensor]:
    layer = column.layer()
    # The pieces are needed twice. If there are several, that is because they do not fit together.
    is_whole = environment.dim("free") <= layer.width(environment)
    kept = list(layer.in_pieces(environment)) if is_whole else None
    centre = capped(kept or layer.in_pieces(environment), guide)
    isometry = qr(centre, ("free", "inner", "inner*"), bond="end")[0]
    del centre
    grown = closed(kept or layer.in_pieces(environment), isometry.adjoint())
    return isometry.rename({new: old for old, new in AS_OPPOSITE.items()}), normalise(grown)[0]


def _random_guides(columns: Sequence[Column], chi: int) -> Iterator[Tensor]:
    tops = [column.above.dim("right") for column in columns]
    sides = [column.cells[0].dim("right") for column in columns]
    bonds = _bond_sizes(
        [top * side**2 for top, side in zip(tops, sides, strict=True)],
        [column.cells[0].dim("down") for column in columns],
        chi,
    )
    like = columns[0].above
    largest = {"free": max(bonds), "ket": max(sides), "bra": max(sides), "chi": max(tops)}
    noise = random(largest, dtype=like.dtype, device=like.device, seed=0, distribution="normal")
    for bond, side, top in zip(bonds, sides, tops, strict=True):
        yield resized(noise, dict(zip(largest, (bond, side, side, top), strict=True)))


def _drained(environments: list[Tensor]) -> Iterator[Tensor]:
    """Last first, each freed as its successor is made."""
    while environments:
        yield environments.pop()
