"""Changing the size of a leg, and working through one in pieces. No caller counts positions."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from tnsp_gpu.backend.tracing import each_alike
from tnsp_gpu.tensor.alignment import same_legs
from tnsp_gpu.tensor.core import T, Tensor


def resized(tensor: T, sizes: Mapping[str, int]) -> T:
    """Each of these legs keeps its leading values, and gets zeros if it has too few."""
    changed = {leg: size for leg, size in sizes.items() if size != tensor.dim(leg)}
    longer = {leg: slice(size) for leg, size in changed.items() if size < tensor.dim(leg)}
    cut = tensor.select(longer) if longer else tensor
    return cut.enlarge(changed) if len(longer) < len(changed) else cut


@dataclass(frozen=True, slots=True)
class Piece:
    """A part of a leg, which fits every leg that could be contracted with that one."""

    _range: slice
    _whole: int

    def of(self, tensor: T, leg: str) -> T:
        return tensor.select({leg: self._range})


def pieces(tensor: Tensor, leg: str, most: int) -> Iterator[Piece]:
    """As few of at most `most` values as cover the leg, and of nearly equal size.

    A forecast runs only two of them. So sum what they give, or pass it to `joined` or `stored`.
    """
    size = tensor.dim(leg)
    count = -(-size // max(most, 1))
    for n in each_alike(tensor._backend, range(count)):
        yield Piece(slice(n * size // count, (n + 1) * size // count), size)


def stored(parts: Iterable[tuple[Piece, T]], leg: str) -> list[tuple[Piece, T]]:
    """Pieces to be used again. In a forecast, one long piece stands for those that it skips."""
    found: list[tuple[Piece, T]] = []
    for piece, part in parts:
        if not found and (skipped := piece._range.start):
            found.append((Piece(slice(0, skipped), piece._whole), resized(part, {leg: skipped})))
        found.append((piece, part))
    return found


def joined(parts: Iterable[tuple[Piece, T]], leg: str) -> T:
    """The tensor of which these are the pieces along `leg`. Each is freed before the next."""
    whole = None
    for piece, part in parts:
        if part.dim(leg) == piece._whole:
            return part
        if whole is None:
            # With the leg outermost, each piece is one run of memory.
            others = [name for name in part.names if name and name != leg]
            shape = (piece._whole, *map(part.dim, others))
            whole = part._like(part._backend.full(shape, 0, part.dtype), (leg, *others))
        target = piece.of(whole, leg)
        _, placement = same_legs((target.names, target.shape), (part.names, part.shape))
        part._backend.assign(target._data, (...,), placement.view(part._data))
        del part
    assert whole is not None
    return whole
