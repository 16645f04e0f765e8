"""The one large contraction of CTMRG: moving a block past an edge and the site below it.

       ┌─ chi ── edge ── chi
       │          ║
     block ═════ site ══ ket, bra          ═ is a ket leg and a bra leg
       │          ║
      free      inner, inner*

The ket is absorbed and then the bra, so the cost is χ³D⁴ + 2χ²D⁶d and no D⁸ tensor appears. The
result has χ²D⁴ elements, and so is made in slices of `free`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tnsp_gpu.peps.environments.grid import SIDES, even_slices
from tnsp_gpu.tensor import Tensor, concatenate, contract

BLOCK_LEGS = ("chi", "ket", "bra")
TURNED = {"inner": "ket", "inner*": "bra"}
SLICE_BYTES = 1 << 24  # large enough for GEMM's full rate, and small enough to reuse memory


class Strip(NamedTuple):
    edge: Tensor
    ket: Tensor
    bra: Tensor
    slice_bytes: int
    """The size to aim at for the largest intermediate."""

    @classmethod
    def along(
        cls,
        side: int,
        edge: Tensor,
        site: Tensor,
        clockwise: bool,
        slice_bytes: int,
        opened: Sequence[tuple[str, str]] = (),
    ) -> "Strip":
        """Each of `opened` is a physical leg that is not traced, and the name that it gets."""
        before, after = (SIDES[(side + turn) % 4] for turn in ((-1, 1) if clockwise else (1, -1)))
        outer, inner = SIDES[side % 4], SIDES[(side + 2) % 4]
        ends = {"in": "chi", "out": "next"} if clockwise else {"out": "chi", "in": "next"}
        ket_names = {before: "ket", after: "next ket", outer: "outer", inner: "inner"}
        bra_names = {before: "bra", after: "next bra", outer: "outer*", inner: "inner*"}
        return cls(
            edge.rename(ends | {"ket": "outer", "bra": "outer*"}),
            site.rename(ket_names | dict(opened)),
            site.conj().rename(bra_names | {leg: f"{name}*" for leg, name in opened}),
            slice_bytes,
        )

    def slices(self, block: Tensor) -> list[slice]:
        length = block.dim("free")
        with_edge = (
            block.size // length // block.dim("chi") * (self.edge.size // self.edge.dim("chi"))
        )
        with_ket = _grown(with_edge, self.ket, ("ket", "outer"))
        traced = [name for name in self.bra.names if name and name in self.ket.names]
        largest = max(with_edge, with_ket, _grown(with_ket, self.bra, ("bra", "outer*", *traced)))
        return even_slices(length, self.slice_bytes // (largest * block.dtype.itemsize))

    def passed(self, block: Tensor) -> Tensor:
        """The picture above, all at once."""
        moved = contract(contract(contract(block, self.edge), self.ket), self.bra)
        return moved.rename({"next": "chi", "next ket": "ket", "next bra": "bra"})

    def pieces(self, block: Tensor) -> Iterator[tuple[slice, Tensor]]:
        for part in self.slices(block):
            yield part, self.passed(block.select({"free": part}))

    def turn(self, block: Tensor, cap: Tensor) -> Tensor:
        """Close the right side with the block `cap`. The result is a block that faces down."""
        cap = cap.rename({"free": "end"}).permute(*BLOCK_LEGS, "end").contiguous()
        closed = [
            contract(self.passed(block.select({"free": part})), cap) for part in self.slices(block)
        ]
        return concatenate(closed, "free").rename(TURNED | {"end": "chi"})


def _grown(size: int, by: Tensor, summed: Sequence[str]) -> int:
    shared = 1
    for leg in summed:
        shared *= by.dim(leg)
    return size // shared * (by.size // shared)
