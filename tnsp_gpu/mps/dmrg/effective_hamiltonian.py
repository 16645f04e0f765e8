"""The Hamiltonian as DMRG's centre sees it: a block of sites on each side, and the sites between.

Everything here moves to the right. To go back, a sweep mirrors the state and the operators.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from tnsp_gpu.backend import DType, get_backend
from tnsp_gpu.mps.mpo import HostArray
from tnsp_gpu.tensor import Tensor, concatenate, contract, diagonal, ones, zeros

_LEFT = {"bra": "left'", "ket": "left"}
_RIGHT = {"bra": "right'", "ket": "right"}
_MATRIX = ("mpo", "bra", "ket")
# What each part of the local Hamiltonian leaves of a tensor on one site, and of one on two.
_IMAGE_LEGS = {
    3: (["left'", "phys'", "right"], ["left", "phys'", "right'"], ["left'", "phys'", "right'"]),
    4: (
        ["left'", "phys'", "next", "right"],
        ["left", "phys", "next'", "right'"],
        ["left'", "phys'", "next'", "right'"],
    ),
}


class SiteOperator(NamedTuple):
    """One tensor of the MPO in parts, from the channels "mpo" of a block to "onward"."""

    closing: Tensor
    """What completes a term."""
    coupling: Tensor
    """The same without the site's own term."""
    opening: Tensor
    """What starts a term."""
    passing: Tensor
    """From every channel of an incomplete term to those that have been started."""
    is_local: bool
    """Whether no term leaps over the site."""

    @classmethod
    def of(cls, array: HostArray, dtype: DType, device: str) -> Self:
        def part(values: HostArray, *legs: str) -> Tensor:
            return Tensor(values.copy(), (*legs, "out", "phys"), dtype=dtype, device=device)

        coupling = array[:, -1].copy()
        coupling[0] = 0
        return cls(
            part(array[:, -1], "mpo"),
            part(coupling, "mpo"),
            part(array[0, 1:-1], "onward"),
            part(array[:-1, 1:-1], "mpo", "onward"),
            not array[1:-1, 1:-1].any(),
        )


def mirrored_array(array: HostArray) -> HostArray:
    left, right = ([size - 1, *range(1, size - 1), 0] for size in array.shape[:2])
    return array[np.ix_(left, right)].swapaxes(0, 1)


class Block(NamedTuple):
    matrices: Tensor
    """In the block's basis: the identity, the operators that await a partner, and the energy."""
    offset: Tensor
    """What was taken off the energy to keep it near 0, where it has the most digits."""

    @classmethod
    def empty(cls, dtype: DType, device: str) -> Self:
        matrices = Tensor(np.eye(3, 1)[..., None], _MATRIX, dtype=dtype, device=device)
        return cls(matrices, zeros((), device=device))

    @property
    def incomplete(self) -> Tensor:
        return self.matrices.select({"mpo": slice(-1)})


class Side(NamedTuple):
    """A block, and the site next to it."""

    block: Block
    site: SiteOperator
    energy: Tensor
    """Of the two together, from "ket" and "phys" to "bra" and "out"."""

    @classmethod
    def of(cls, block: Block, site: SiteOperator, with_own_term: bool = True) -> Self:
        energy = contract(block.matrices, site.closing if with_own_term else site.coupling)
        return cls(block, site, energy.permute("bra", "out", "ket", "phys").contiguous())

    def awaiting(self, tensor: Tensor) -> Tensor:
        """Each operator that awaits a partner beyond the site, applied to "left" and "phys"."""
        if self.site.is_local:
            return contract(tensor, self.site.opening).rename({"left": "bra"})
        moved = contract(self.block.incomplete, tensor.rename({"left": "ket"}))
        return contract(moved, self.site.passing)

    def grown(self, isometry: Tensor) -> Block:
        """The block that takes in the site."""
        bra = isometry.conj().rename({"left": "bra", "phys": "out", "right": "new"})
        names = {"new": "bra", "right": "ket"}
        energy = contract(bra, contract(self.energy, isometry.rename({"left": "ket"})))
        energy = energy.rename(names)
        awaiting = contract(bra, self.awaiting(isometry)).rename({**names, "onward": "mpo"})
        unit = diagonal(ones(energy.dim("ket"), dtype=bra.dtype, device=bra.device), ("bra", "ket"))
        shift = energy.select({"bra": 0, "ket": 0}).real
        parts = unit.expand("mpo"), awaiting, (energy - unit * shift).expand("mpo")
        matrices = concatenate([part.permute(_MATRIX) for part in parts], "mpo")
        return Block(matrices.contiguous(), self.block.offset + shift)


class LocalHamiltonian(NamedTuple):
    """A sum of three parts, less the blocks' offsets.

    ┌─────┐  │      │  ┌─────┐      L ── W ─ W ── R
    └ near┘──┘  +   └──└ far ┘  +   │    │   │    │

    Each side's energy is one matrix, so on a chain the third part needs no block at all.
    """

    near: Tensor
    far: Tensor
    between: Sequence[Tensor]
    """Applied one after the other."""

    @classmethod
    def of_two_sites(cls, near: Side, far: Side) -> Self:
        """On a tensor with the legs "left", "phys", "next" and "right"."""
        first, second = {"out": "phys'"}, {"out": "next'", "phys": "next"}
        if near.site.is_local and far.site.is_local:
            between = [contract(near.site.opening.rename(first), far.site.opening.rename(second))]
        else:
            between = [
                near.block.incomplete.rename(_LEFT),
                near.site.passing.rename(first),
                far.site.passing.rename({**second, "mpo": "beyond"}),
                far.block.incomplete.rename({**_RIGHT, "mpo": "beyond"}),
            ]
        energy = far.energy.rename(_RIGHT | second).permute("next", "right", "next'", "right'")
        return cls(near.energy.rename(_LEFT | first), energy.contiguous(), between)

    @classmethod
    def of_one_site(cls, near: Side, far: Side) -> Self:
        """Both sides hold the same site, and `far` is without its own term."""
        out, between = {"out": "phys'"}, []
        if not near.site.is_local:
            started = {"mpo": slice(1, None)}
            between = [
                near.block.incomplete.select(started).rename(_LEFT),
                near.site.passing.select(started).rename(out),
                far.block.incomplete.select(started).rename({**_RIGHT, "mpo": "onward"}),
            ]
        energy = far.energy.rename(_RIGHT | out).permute("phys", "right", "phys'", "right'")
        return cls(near.energy.rename(_LEFT | out), energy.contiguous(), between)

    def astype(self, dtype: DType) -> "LocalHamiltonian":
        between = [factor.astype(dtype) for factor in self.between]
        return LocalHamiltonian(self.near.astype(dtype), self.far.astype(dtype), between)

    def __call__(self, vector: Tensor) -> Tensor:
        """The image, in new memory of C order."""
        near, far, between = _IMAGE_LEGS[vector.ndim]
        accumulate = get_backend(vector.device).accumulate
        total = contract(self.near, vector, output=near).contiguous()
        accumulate(total.data, contract(vector, self.far, output=far).data)
        if self.between:
            *factors, last = self.between
            for factor in factors:
                vector = contract(vector, factor)
            legs = between if factors else ("left", "phys'", "next'", "right")
            accumulate(total.data, contract(vector, last, output=legs).data)
        return total.rename({"left'": "left", "phys'": "phys"})
