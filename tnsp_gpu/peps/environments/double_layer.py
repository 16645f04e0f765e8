"""The one large contraction of boundary MPS and CTMRG: an environment passes a column of sites.

    ┌───┐── chi ─────── edge ───── chi
    │   │                ║
    │   │══ ket, bra ══ site ═════ ket, bra         ═ is a ket leg and a bra leg
    │   │                ║
    └───┘── free    inner, inner*

The ket is absorbed and then the bra, so the cost is χ³D⁴ + 2χ²D⁶d and no D⁸ tensor appears. The
result has χ²D⁴ elements, and so is made in pieces of `free`. A second site below the first meets
the legs `ket.1` and `bra.1`. Any other leg of the environment, such as that of a site which was
left open earlier, is carried along.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import prod
from typing import NamedTuple, Self

from tnsp_gpu.peps.environments.grid import SIDES
from tnsp_gpu.tensor import Piece, Tensor, contract, joined, pieces

CUT_LEGS = ("chi", "ket", "bra")
"""Those by which an environment meets an edge and one site."""
TURNED = {"inner": "ket", "inner*": "bra"}
PIECE_BYTES = 1 << 24  # large enough for GEMM's full rate, and small enough to reuse memory

_NEXT = "next "


class DoubleLayer(NamedTuple):
    """An edge tensor and the sites beside it, whose kets and bras are never merged."""

    factors: Sequence[Tensor]
    """The edge, and then each site's ket and bra."""
    onward: Mapping[str, str]
    """The names that the legs on the far side take once an environment has passed."""
    piece_bytes: int | None
    """The size to aim at for the largest intermediate. None is no limit."""

    @classmethod
    def along(
        cls,
        side: int,
        edge: Tensor,
        sites: Sequence[Tensor],
        piece_bytes: int | None,
        *,
        clockwise: bool = True,
        opened: Mapping[tuple[int, str], str] | None = None,
    ) -> Self:
        """`edge` lies on that side of the first site. Its legs "in" and "out" run clockwise.

        `opened` maps a site's number and a physical leg to a name. That leg is not traced: it
        gets the name in the ket, and the name with a star in the bra.
        """
        before, after = (SIDES[(side + turn) % 4] for turn in ((-1, 1) if clockwise else (1, -1)))
        outer, inner = SIDES[side % 4], SIDES[(side + 2) % 4]
        near, far = ("in", "out") if clockwise else ("out", "in")
        rungs = [*(f"outer.{n}" for n in range(len(sites))), "inner"]
        onward = {_NEXT + "chi": "chi"}
        ends = {near: "chi", far: _NEXT + "chi", "ket": rungs[0], "bra": rungs[0] + "*"}
        factors = [edge.rename(ends)]
        for n, site in enumerate(sites):
            for tensor, leg, star in zip(
                (site, site.adjoint()), layer_legs(n), ("", "*"), strict=True
            ):
                names = {before: leg, after: _NEXT + leg}
                names[outer], names[inner] = rungs[n] + star, rungs[n + 1] + star
                if opened:
                    names |= {phys: name + star for (m, phys), name in opened.items() if m == n}
                factors.append(tensor.rename(names))
                onward[_NEXT + leg] = leg
        return cls(factors, onward, piece_bytes)

    def passed(self, environment: Tensor) -> Tensor:
        """The picture above, all at once."""
        for factor in self.factors:
            environment = contract(environment, factor)
        return environment.rename(self.onward)

    def width(self, environment: Tensor) -> int:
        """How much of `free` may pass at a time."""
        if self.piece_bytes is None:
            return environment.dim("free")
        legs = dict(zip(environment.names, environment.shape, strict=True))
        del legs["free"]
        largest = 1
        for factor in self.factors:
            for leg, size in zip(factor.names, factor.shape, strict=True):
                if legs.pop(leg, None) is None:
                    legs[leg] = size
            largest = max(largest, prod(legs.values()))
        return max(self.piece_bytes // (largest * environment.dtype.itemsize), 1)

    def in_pieces(self, environment: Tensor) -> Iterator[tuple[Piece, Tensor]]:
        """As `passed`. A forecast runs only two of the pieces, so join or sum what they give."""
        for piece in pieces(environment, "free", self.width(environment)):
            yield piece, self.passed(piece.of(environment, "free"))

    def crossed(self, environment: Tensor, opposite: Tensor) -> Tensor:
        """The environment beyond the column, which the edge `opposite` closes: see `closed`."""
        return closed(self.in_pieces(environment), opposite)

    def turned(self, environment: Tensor, cap: Tensor) -> Tensor:
        """The far side is closed with the environment `cap`. The result is one that faces down."""
        cap = cap.rename({"free": "end"}).permute(*CUT_LEGS, "end").contiguous()
        return capped(self.in_pieces(environment), cap).rename(TURNED | {"end": "chi"})

    def density_matrix(self, environment: Tensor, opposite: Tensor, facing: Tensor) -> Tensor:
        """Of the only site, with all its physical legs, and the same with a star for the bra.

        The bra comes last, so that no large tensor has two sets of physical legs.

        ┌───┐─── edge ───┌───┐
        │   │═══ site ═══│   │      `environment` on the left, and `facing` on the right
        └───┘─ opposite ─└───┘
        """
        edge, ket, bra = self.factors
        facing = facing.rename({leg: far for far, leg in self.onward.items()} | {"free": "end"})
        total = None
        for piece in pieces(environment, "free", self.width(environment)):
            upper = contract(contract(piece.of(environment, "free"), edge), ket)
            term = contract(upper, contract(piece.of(opposite, "free"), facing))
            total = term if total is None else total + term
            del upper, term
        assert total is not None
        return contract(
            total, bra.rename({leg: f"{leg}*" for leg in bra.names if leg in ket.names})
        )


def layer_legs(site: int) -> tuple[str, str]:
    """The legs of an environment that meet the ket and the bra of a site of the column."""
    return (f"ket.{site}", f"bra.{site}") if site else ("ket", "bra")


def closed(parts: Iterable[tuple[Piece, Tensor]], opposite: Tensor) -> Tensor:
    """The sum of the pieces with an edge whose legs are free, inner, inner* and end.

    Its "end" becomes the result's "free".
    """
    total = None
    for piece, part in parts:
        term = contract(part, piece.of(opposite, "free"))
        del part  # or it would live on while the next is made
        total = term if total is None else total + term
        del term
    assert total is not None
    return total.rename({"end": "free"})


def capped(parts: Iterable[tuple[Piece, Tensor]], cap: Tensor) -> Tensor:
    """The pieces, each contracted with `cap`, and joined."""

    def with_cap(item: tuple[Piece, Tensor]) -> tuple[Piece, Tensor]:
        return item[0], contract(item[1], cap)

    return joined(map(with_cap, parts), "free")  # unlike a loop, `map` keeps no piece alive
