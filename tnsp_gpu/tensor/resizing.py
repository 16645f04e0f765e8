"""Changing the size of a leg, and working through one in pieces. No caller counts positions."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from tnsp_gpu.backend.tracing import each_alike
from tnsp_gpu.tensor.alignment import same_legs
from tnsp_gpu.tensor.core import T, Tensor
from tnsp_gpu.tensor.distributions import Seed


def resized(tensor: T, sizes: Mapping[str, int], noise: float = 0.0, seed: Seed = None) -> T:
    """Each of these legs keeps its leading values, and gets zeros or `noise` if it has too few."""
    longer, shorter = {}, {}
    for leg, size in sizes.items():
        if size < (own := tensor.dim(leg)):
            longer[leg] = slice(size)
        elif size > own:
            shorter[leg] = size
    cut = tensor.select(longer) if longer else tensor
    return cut.enlarge(shorter, noise=noise, seed=seed) if shorter else cut


def segments(tensor: T, leg: str, sizes: Sequence[int]) -> list[T]:
    """The parts that `concatenate` joined along `leg`."""
    ends = pairwise(accumulate(sizes, initial=0))
    return [tensor.select({leg: slice(start, stop)}) for start, stop in ends]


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
