"""The Hamiltonian as DMRG's centre sees it: an environment on each side, and the sites between.

Everything here moves to the right. To go back, a sweep mirrors the state and the operators.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from tnsp_gpu.backend import DType
from tnsp_gpu.mps.mpo import INCOMPLETE, NOT_STARTED, OPEN, MPOSite
from tnsp_gpu.tensor import Tensor, concatenate, contract, diagonal, ones, zeros
from tnsp_gpu.tensor.resizing import resized
from tnsp_gpu.tensor.summing import add_to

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


class Environment(NamedTuple):
    """The sites to one side of a bond."""

    matrices: Tensor
    """One for each channel: the identity, the operators that await a partner, and the energy."""
    offset: Tensor
    """What was taken off the energy to keep it near 0, where it has the most digits."""

    @classmethod
    def before(cls, node: Tensor, site: MPOSite) -> Self:
        """Of no sites at all."""
        unit = _unit(node, "left").expand("mpo").permute(_MATRIX)
        matrices = resized(unit, {"mpo": site.completing.dim("mpo")})
        return cls(matrices, zeros((), device=node.device))

    def part(self, channels: int | slice) -> Tensor:
        return self.matrices.select({"mpo": channels})


class Side(NamedTuple):
    """An environment, and the site next to it."""

    environment: Environment
    site: MPOSite
    energy: Tensor
    """Of the two together, from "ket" and "phys" to "bra" and "out"."""

    @classmethod
    def of(cls, environment: Environment, site: MPOSite, with_own_term: bool = True) -> Self:
        energy = contract(environment.matrices, site.completing if with_own_term else site.coupling)
        return cls(environment, site, energy.permute("bra", "out", "ket", "phys").contiguous())

    def apply_open_terms(self, tensor: Tensor) -> Tensor:
        """Each operator that awaits a partner beyond the site, applied to "left" and "phys"."""
        if self.site.is_local:
            return contract(tensor, self.site.opening).rename({"left": "bra"})
        moved = contract(self.environment.part(INCOMPLETE), tensor.rename({"left": "ket"}))
        return contract(moved, self.site.continuing)

    def grown(self, isometry: Tensor) -> Environment:
        """The environment that takes in the site."""
        bra = isometry.adjoint().rename({"left": "bra", "phys": "out", "right": "new"})
        names = {"new": "bra", "right": "ket"}
        energy = contract(bra, contract(self.energy, isometry.rename({"left": "ket"})))
        energy = energy.rename(names)
        terms = contract(bra, self.apply_open_terms(isometry)).rename({**names, "onward": "mpo"})
        unit = self.environment.part(NOT_STARTED)
        if unit.shape != energy.shape:
            unit = _unit(isometry, "right")
        shift = resized(energy, {"bra": 1, "ket": 1}).squeeze().real
        parts = unit.expand("mpo"), terms, (energy - unit * shift).expand("mpo")
        matrices = concatenate([part.permute(_MATRIX) for part in parts], "mpo")
        return Environment(matrices.contiguous(), self.environment.offset + shift)


@dataclass(slots=True)
class LocalHamiltonian:
    """A sum of three parts, less the environments' offsets.

    ┌─────┐  │      │  ┌─────┐      L ── W ─ W ── R
    └ near┘──┘  +   └──└ far ┘  +   │    │   │    │

    Each side's energy is one matrix, so on a chain the third part needs no environment at all.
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
                near.environment.part(INCOMPLETE).rename(_LEFT),
                near.site.continuing.rename(first),
                far.site.continuing.rename({**second, "mpo": "beyond"}),
                far.environment.part(INCOMPLETE).rename({**_RIGHT, "mpo": "beyond"}),
            ]
        energy = far.energy.rename(_RIGHT | second).permute("next", "right", "next'", "right'")
        return cls(near.energy.rename(_LEFT | first), energy.contiguous(), between)

    @classmethod
    def of_one_site(cls, near: Side, far: Side) -> Self:
        """Both sides hold the same site, and `far` is without its own term."""
        out, between = {"out": "phys'"}, []
        if not near.site.is_local:
            between = [
                near.environment.part(OPEN).rename(_LEFT),
                near.site.passing.rename(out),
                far.environment.part(OPEN).rename({**_RIGHT, "mpo": "onward"}),
            ]
        energy = far.energy.rename(_RIGHT | out).permute("phys", "right", "phys'", "right'")
        return cls(near.energy.rename(_LEFT | out), energy.contiguous(), between)

    def astype(self, dtype: DType) -> "LocalHamiltonian":
        if dtype == self.near.dtype:
            return self
        between = [factor.astype(dtype) for factor in self.between]
        return LocalHamiltonian(self.near.astype(dtype), self.far.astype(dtype), between)

    def __call__(self, vector: Tensor) -> Tensor:
        """The image, in new memory of C order."""
        near, far, between = _IMAGE_LEGS[vector.ndim]
        total = contract(self.near, vector, output=near).contiguous()
        add_to(total, contract(vector, self.far, output=far))
        if self.between:
            *factors, last = self.between
            for factor in factors:
                vector = contract(vector, factor)
            legs = between if factors else ("left", "phys'", "next'", "right")
            add_to(total, contract(vector, last, output=legs))
        return total.rename({"left'": "left", "phys'": "phys"})


def _unit(node: Tensor, leg: str) -> Tensor:
    return diagonal(ones(node.dim(leg), dtype=node.dtype, device=node.device), ("bra", "ket"))
