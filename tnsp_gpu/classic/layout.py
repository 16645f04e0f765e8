"""Legs as TNSPackage sees them, and their translation to and from those of a labelled tensor."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from math import prod
from typing import NamedTuple, TypeAlias

from tnsp_gpu.tensor import Tensor
from tnsp_gpu.tensor.legs import FirstFastest, Names, Part, Shape, fresh_name

_NO_OWNER = "_."  # every name of the original has an owner, and ours need none
_PLACEHOLDER = re.compile(r"0\.\d+")


class Piece(NamedTuple):
    """An elementary leg. Its name is `owner.leg`, and need not be unique."""

    name: str | None
    size: int


Layout: TypeAlias = tuple[tuple[Piece, ...], ...]
"""The pieces of each visible leg: one, or several that are fused with the first fastest."""


@lru_cache(maxsize=4096)
def plain_layout(shape: Shape) -> Layout:
    return tuple((Piece(None, size),) for size in shape)


def pieces_of(layout: Layout) -> list[Piece]:
    return [piece for leg in layout for piece in leg]


@lru_cache(maxsize=4096)
def shape_of(layout: Layout) -> Shape:
    return tuple(prod(piece.size for piece in leg) for leg in layout)


def with_names(layout: Layout, names: list[str | None]) -> Layout:
    """The layout with one new name for each piece."""
    remaining = iter(names)
    return tuple(tuple(Piece(next(remaining), piece.size) for piece in leg) for leg in layout)


def resized(layout: Layout, shape: Shape) -> Layout:
    """The layout with other sizes. A fused leg that changes size forgets its pieces."""
    return tuple(
        leg if old == new else (Piece(leg[0].name if len(leg) == 1 else None, new),)
        for leg, old, new in zip(layout, shape_of(layout), shape, strict=True)
    )


def described(layout: Layout) -> str:
    """For instance `(A.left=2, [A.up=3 A.down=3])`, where the second leg is fused."""
    legs = [[f"{p.name}={p.size}" if p.name else str(p.size) for p in leg] for leg in layout]
    return f"({', '.join(leg[0] if len(leg) == 1 else '[' + ' '.join(leg) + ']' for leg in legs)})"


def is_placeholder(name: str) -> bool:
    return bool(_PLACEHOLDER.fullmatch(name))


@lru_cache(maxsize=4096)
def completed(layout: Layout) -> Layout:
    """All pieces have names or none has: piece k gets the placeholder `0.k` if it needs one."""
    names = [piece.name for leg in layout for piece in leg]
    if all(names) or not any(names):
        return layout
    return with_names(layout, [name or f"0.{k}" for k, name in enumerate(names, 1)])


def layout_of(tensor: Tensor) -> Layout:
    """The original has no rank 0, so a scalar gets one leg of size 1."""
    legs = (
        Part(name, size, tensor._fusions.get(name or "", ()))
        for name, size in zip(tensor.names, tensor.shape, strict=True)
    )
    return completed(tuple(tuple(_fastest_first(leg)) for leg in legs)) or plain_layout((1,))


def _fastest_first(leg: Part) -> Iterator[Piece]:
    if not leg.parts:
        yield Piece(leg.name if not leg.name or "." in leg.name else _NO_OWNER + leg.name, leg.size)
    for part in leg.parts if isinstance(leg.parts, FirstFastest) else reversed(leg.parts):
        yield from _fastest_first(part)


def labelled(tensor: Tensor, layout: Layout) -> Tensor:
    """A tensor of the layout's shape, with its names and fused legs, on the same memory.

    A name that repeats gains primes. A fused leg is named after its parts, as in `A.1+A.2`.
    """
    taken: Names = ()
    for piece in pieces_of(layout):
        is_named = piece.name and not is_placeholder(piece.name)
        name = (piece.name or "").removeprefix(_NO_OWNER) or piece.name
        taken += (fresh_name(name, taken) if name and is_named else None,)

    names: list[str | None] = []
    fusions, remaining = {}, iter(taken)
    for position, leg in enumerate(layout, 1):
        own = list(islice(remaining, len(leg)))
        if len(leg) == 1:
            names += own
            continue
        joined = "+".join(filter(None, own)) if all(own) else f"fused.{position}"
        names.append(fused := fresh_name(joined, taken, tuple(names)))
        fusions[fused] = FirstFastest(Part(n, p.size, ()) for n, p in zip(own, leg, strict=True))
    return tensor._like(tensor.data, tuple(names), fusions)
