"""A PEPS as two tensors, so that a whole layer of gates is a few batched calls.

`sites` has the legs (site, slots..., phys). Every slot has the same size, and a bond that is
smaller, or absent at an edge, is padded with zeros. As in the TNSPackage paper, a site holds the
full weight of each of its bonds, so the wave function has one inverse weight on every bond:

    ── T ── 1/λ ── T ── 1/λ ── T ──

A site is then its own local environment, and no update has to scale its other legs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tnsp_gpu.peps.shape import HOST_ITEMSIZE, StateShape
from tnsp_gpu.peps.state import PEPS
from tnsp_gpu.peps.update.slots import Slots, assign_slots
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor, concatenate, contract, ones, stack, zeros
from tnsp_gpu.tensor.dtypes import real_dtype


@dataclass(frozen=True, slots=True)
class Stack:
    lattice: Lattice
    slots: Slots
    sites: Tensor
    weights: Tensor
    """Legs (bond, k)."""

    @classmethod
    def of(cls, lattice: Lattice, tensors: Sequence[Tensor]) -> Self:
        """The inverse of `tensors`."""
        return cls(lattice, assign_slots(lattice), *tensors)

    def tensors(self) -> tuple[Tensor, ...]:
        return self.sites, self.weights

    @property
    def width(self) -> int:
        """The size of every slot."""
        return self.weights.dim("k")

    def environment(self, *active: str) -> list[str]:
        return [slot for slot in self.slots.names if slot not in active]

    def fingerprint(self) -> tuple[Tensor, ...]:
        """Values that no gauge changes: the weights, and each site's local density matrix."""
        bra = self.sites.conj().rename({"phys": "phys*"})
        return self.weights, contract(self.sites, bra, output=("site", "phys", "phys*"))

    def narrowed(self, width: int) -> "Stack":
        """Without the padding beyond `width`, once every bond has been truncated to it."""
        if width >= self.width:
            return self
        sites = self.sites.select(dict.fromkeys(self.slots.names, slice(width))).copy()
        return replace(self, sites=sites, weights=self.weights.select({"k": slice(width)}).copy())

    def unpack(self, log_scale: float) -> PEPS:
        lattice, slots = self.lattice, self.slots
        sizes = (self.weights > 0).sum("k").numpy().tolist()
        inverse_roots = self.weights.sqrt().reciprocal(0)
        sites = self.sites.scale(*_on_slots(lattice, slots, inverse_roots))
        nodes = []
        for site, ends in enumerate(lattice.ends):
            kept = dict.fromkeys(slots.names, 0) | {
                slots.near(e): slice(sizes[e.bond]) for e in ends
            }
            node = sites.select({"site": site, **kept}).rename({slots.near(e): e.leg for e in ends})
            legs = lattice.legs(site)
            dangling = (leg for leg in legs if leg not in node.names)
            nodes.append(node.expand(*dangling).permute(*legs, "phys").copy())
        weights = tuple(
            self.weights.select({"bond": bond, "k": slice(size)}).rename({"k": "weight"})
            for bond, size in enumerate(sizes)
        )
        return PEPS(lattice, tuple(nodes), weights, log_scale)


def pack(state: PEPS, width: int) -> tuple[Stack, float]:
    """The stack with slots of size `width` and sites of norm 1, and the logarithm divided out."""
    lattice, slots = state.lattice, assign_slots(state.lattice)
    padded = dict.fromkeys(slots.names, width)

    def slotted(site: int) -> Tensor:
        names = {end.leg: slots.near(end) for end in lattice.ends[site]}
        node = state.nodes[site].squeeze(set(lattice.legs(site)) - names.keys()).rename(names)
        node = node.expand(*(slot for slot in slots.names if slot not in node.names))
        return node.permute(*slots.names, "phys").enlarge(padded)

    weights = stack_weights(state.weights, width, state.nodes[0])
    sites = stack(map(slotted, range(lattice.site_count)), "site")
    sites = sites.scale(*_on_slots(lattice, slots, weights.sqrt()))
    norms = sites.norm((*slots.names, "phys"))
    return Stack(lattice, slots, sites / norms, weights), norms.log().astype("float64").sum()


def site_size(shape: StateShape) -> int:
    """The elements of one site in a stack."""
    size: int = shape.bond_dim ** len(assign_slots(shape.lattice).names) * shape.phys_dim
    return size


def held_bytes(shape: StateShape) -> int:
    """What lives through a sweep: the last sweep's stack, a layer's input, and all the gates."""
    stacks = 2 * shape.lattice.site_count * site_size(shape) * shape.itemsize
    gates = len(shape.bond_sizes) * shape.phys_dim**4 * 2 * (HOST_ITEMSIZE + shape.itemsize)
    return stacks + gates + shape.object_bytes


def stack_weights(weights: Iterable[Tensor], width: int, like: Tensor) -> Tensor:
    """Legs (bond, k), padded with zeros."""
    padded = [weight.rename({"weight": "k"}).enlarge({"k": width}) for weight in weights]
    if not padded:
        return zeros({"bond": 0, "k": width}, dtype=real_dtype(like.dtype), device=like.device)
    return stack(padded, "bond")


def positions(numbers: Iterable[int], leg: str, device: str) -> Tensor:
    return Tensor(np.fromiter(numbers, np.int64), leg, device=device)


def _on_slots(lattice: Lattice, slots: Slots, values: Tensor) -> list[Tensor]:
    """For each slot, the `values` of the bond in it, by site; ones where there is none."""
    count, width = values.shape
    unit = ones({"bond": 1, "k": width}, dtype=values.dtype, device=values.device)
    table = concatenate([values, unit], "bond")
    bonds = {slot: [count] * lattice.site_count for slot in slots.names}
    for site, ends in enumerate(lattice.ends):
        for end in ends:
            bonds[slots.near(end)][site] = end.bond
    return [
        table.take("bond", positions(bonds[slot], "site", values.device)).rename({"k": slot})
        for slot in slots.names
    ]
