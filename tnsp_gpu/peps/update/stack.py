"""A state as a few tensors, so that a whole layer of gates is a few batched calls.

Alike nodes lie along a batch leg, with their bonds in slots. Every slot has the same size, and a
bond that is smaller, or absent at an edge, is padded with zeros. As in the TNSPackage paper, a node
holds the full weight of each of its bonds, so the wave function has one inverse weight on each:

    ── T ── 1/λ ── T ── 1/λ ── T ──

A node is then its own local environment, and no update has to scale its other legs.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from tnsp_gpu.peps.state import PEPS, NetworkState
from tnsp_gpu.peps.update.slots import Slots, assign_slots
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor, concatenate, contract, ones, resized, stack, zeros
from tnsp_gpu.tensor.dtypes import real_dtype


@dataclass(frozen=True, slots=True)
class Stacked:
    """What the stacks of a PEPS and of a PESS share."""

    lattice: Lattice
    sites: Tensor
    """Legs (site, slots..., phys)."""
    weights: Tensor
    """Legs (bond, k)."""

    @classmethod
    def pack(cls, state: Any, width: int) -> tuple[Self, float]:
        """With slots of size `width` and nodes of norm 1, and the logarithm divided out."""
        raise NotImplementedError

    def unpack(self, log_scale: float) -> NetworkState:
        raise NotImplementedError

    @classmethod
    def shapes(cls, lattice: Lattice, width: int, phys_dim: int) -> list[dict[str, int]]:
        """Those of `tensors`, of which the weights are the last."""
        raise NotImplementedError

    def tensors(self) -> tuple[Tensor, ...]:
        raise NotImplementedError

    @classmethod
    def of(cls, lattice: Lattice, tensors: Sequence[Tensor]) -> Self:
        """The inverse of `tensors`."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The size of every slot."""
        return self.weights.dim("k")

    def fingerprint(self) -> tuple[Tensor, ...]:
        """Values that no gauge changes: the weights, and each site's local density matrix."""
        bra = self.sites.adjoint().rename({"phys": "phys*"})
        return self.weights, contract(self.sites, bra, output=("site", "phys", "phys*"))

    def narrowed(self, width: int) -> Self:
        """Without the padding beyond `width`, once every bond has been truncated to it."""
        if width >= self.width:
            return self
        shapes = self.shapes(self.lattice, width, self.sites.dim("phys"))
        parts = [resized(t, shape).copy() for t, shape in zip(self.tensors(), shapes, strict=True)]
        return self.of(self.lattice, parts)


@dataclass(frozen=True, slots=True)
class Stack(Stacked):
    """A PEPS."""

    slots: Slots

    @classmethod
    def pack(cls, state: PEPS, width: int) -> tuple[Self, float]:
        weights = stack_weights(state.weights, width, state.nodes[0])
        sites, log_scale = _sites(state.lattice).packed(state.nodes, weights)
        return cls.of(state.lattice, (sites, weights)), log_scale

    def unpack(self, log_scale: float) -> PEPS:
        weights = unstack_weights(self.weights)
        nodes = _sites(self.lattice).unpacked(self.sites, self.weights, weights)
        return PEPS(self.lattice, tuple(nodes), weights, log_scale)

    @classmethod
    def shapes(cls, lattice: Lattice, width: int, phys_dim: int) -> list[dict[str, int]]:
        slots = dict.fromkeys(assign_slots(lattice).names, width)
        sites = {"site": lattice.site_count, **slots, "phys": phys_dim}
        return [sites, {"bond": len(lattice.bonds), "k": width}]

    def tensors(self) -> tuple[Tensor, ...]:
        return self.sites, self.weights

    @classmethod
    def of(cls, lattice: Lattice, tensors: Sequence[Tensor]) -> Self:
        sites, weights = tensors
        return cls(lattice, sites, weights, assign_slots(lattice))

    def environment(self, *active: str) -> list[str]:
        return [slot for slot in self.slots.names if slot not in active]


class Packing(NamedTuple):
    """How nodes of one kind lie in one tensor."""

    batch: str
    slots: Sequence[str]
    legs: Sequence[Sequence[str]]
    """All those of each node, in the state."""
    bonds: Sequence[dict[str, tuple[str, int]]]
    """For each node, the slot and the bond of every leg that has one."""

    def packed(self, nodes: Sequence[Tensor], weights: Tensor) -> tuple[Tensor, float]:
        """The nodes with their full `weights` and at norm 1, and the logarithm divided out."""
        padded = dict.fromkeys(self.slots, weights.dim("k"))
        inner = [*self.slots, *(leg for leg in self.legs[0] if leg == "phys")]

        def slotted(node: Tensor, legs: Sequence[str], bonds: dict[str, tuple[str, int]]) -> Tensor:
            node = node.squeeze([leg for leg in legs if leg != "phys" and leg not in bonds])
            node = node.rename({leg: slot for leg, (slot, _) in bonds.items()})
            node = node.expand(*(slot for slot in self.slots if slot not in node.names))
            return resized(node.permute(inner), padded)

        stacked = stack(map(slotted, nodes, self.legs, self.bonds), self.batch)
        stacked = stacked.scale(*self._on_slots(weights.sqrt()))
        norms = stacked.norm(inner)
        return stacked / norms, norms.log().astype("float64").sum()

    def unpacked(
        self, stacked: Tensor, weights: Tensor, unpadded: Sequence[Tensor]
    ) -> Iterator[Tensor]:
        """The nodes with the roots of their `weights`, and with the sizes of `unpadded`."""
        stacked = stacked.scale(*self._on_slots(weights.sqrt().reciprocal(0)))
        for number, (legs, bonds) in enumerate(zip(self.legs, self.bonds, strict=True)):
            sizes = {slot: unpadded[bond].size for slot, bond in bonds.values()}
            empty = {slot: 1 for slot in self.slots if slot not in sizes}
            node = resized(stacked.select({self.batch: number}), sizes | empty).squeeze(list(empty))
            node = node.rename({slot: leg for leg, (slot, _) in bonds.items()})
            yield node.expand(*(leg for leg in legs if leg not in node.names)).permute(legs).copy()

    def _on_slots(self, values: Tensor) -> Iterator[Tensor]:
        """For each slot, the `values` of the bond in it, by node; ones where there is none."""
        count, width = values.shape
        unit = ones({"bond": 1, "k": width}, dtype=values.dtype, device=values.device)
        table = concatenate([values, unit], "bond")
        by_slot = [dict(bonds.values()) for bonds in self.bonds]
        for slot in self.slots:
            chosen = positions((own.get(slot, count) for own in by_slot), self.batch, values.device)
            yield table.take("bond", chosen).rename({"k": slot})


def _sites(lattice: Lattice) -> Packing:
    slots = assign_slots(lattice)
    bonds = [{end.leg: (slots.near(end), end.bond) for end in ends} for ends in lattice.ends]
    return Packing("site", slots.names, PEPS._node_legs(lattice), bonds)


def stack_weights(weights: Iterable[Tensor], width: int, like: Tensor) -> Tensor:
    """Legs (bond, k), padded with zeros."""
    padded = [resized(weight.rename({"weight": "k"}), {"k": width}) for weight in weights]
    if not padded:
        return zeros({"bond": 0, "k": width}, dtype=real_dtype(like.dtype), device=like.device)
    return stack(padded, "bond")


def unstack_weights(weights: Tensor) -> tuple[Tensor, ...]:
    sizes, named = (weights > 0).sum("k").numpy().tolist(), weights.rename({"k": "weight"})
    return tuple(
        resized(named.select({"bond": n}), {"weight": size}) for n, size in enumerate(sizes)
    )


def positions(numbers: Iterable[int], leg: str, device: str) -> Tensor:
    return Tensor(np.fromiter(numbers, np.int64), leg, device=device)
