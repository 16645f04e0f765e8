"""Gates between second neighbours, carried along two bonds through a site between them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tnsp_gpu.peps.update.layer import Hamiltonian, Update
from tnsp_gpu.peps.update.slots import assign_slots
from tnsp_gpu.peps.update.stack import Stack, positions
from tnsp_gpu.peps.update.truncation import split
from tnsp_gpu.physics import Lattice, trotter
from tnsp_gpu.physics.colouring import colour
from tnsp_gpu.tensor import Tensor, concatenate, contract, gram_factor, joined, pieces, resized

_SMALL = 1 << 16  # elements; a tensor up to this size is not worth making in parts
_NEAR = ("k0", "k1")  # the middle site's legs towards the first end and the last


class Path(NamedTuple):
    sites: tuple[int, int, int]
    bonds: tuple[int, int]
    slots: tuple[str, str, str, str]
    """At the first site, at the middle one towards each end, and at the last."""
    pair: int
    routes: int
    """A pair's term is shared equally among all the paths between its sites."""

    @property
    def owners(self) -> tuple[int, ...]:
        """For each of `sites`, its first position among them. A small unit cell repeats them."""
        return tuple(map(self.sites.index, self.sites))

    @property
    def overlaps(self) -> bool:
        return len(set(self.sites)) < 3


@lru_cache(maxsize=2)
def path_colours(lattice: Lattice) -> list[list[Path]]:
    """Groups of alike paths that share no site."""
    slots, paths = assign_slots(lattice), []
    for number, pair in enumerate(lattice.second_neighbours):
        routes = lattice._paths(pair)
        for out, on in routes:
            sites = (pair.first, out.neighbour, pair.second)
            used = (slots.near(out), slots.far(out), slots.near(on), slots.far(on))
            paths.append(Path(sites, (out.bond, on.bond), used, number, len(routes)))
    kinds = [(path.slots, path.routes, path.owners) for path in paths]
    layers = colour([path.sites for path in paths], kinds)
    return [[paths[number] for number in layer] for layer in layers]


def updatable_paths(lattice: Lattice) -> list[list[Path]]:
    colours = path_colours(lattice)
    if any(path.bonds[0] == path.bonds[1] for paths in colours for path in paths):
        raise ValueError(
            f"second-neighbour terms need two different bonds along each path, and {lattice} "
            "has only one; use a larger size, such as [2]"
        )
    return colours


class PathLayer:
    """The gate is split into Σ a ⊗ b, and its index runs beside both bonds:

         q          m          q
         │          │          │
         R ─ 1/λ ── R ── 1/λ ─ R
         │                     │
         a ─────── term ────── b
         │ P                   │ P

    Each bond is then truncated as in `BondLayer`, with everything beyond it reduced to one factor.
    Both sides share every call: on the leg "bond", all first ends come before all last ends.
    """

    def __init__(self, stack: Stack, paths: Sequence[Path], backwards: bool = False) -> None:
        self._dtype, self._device = stack.sites.dtype, stack.sites.device
        self._routes, d = paths[0].routes, stack.sites.dim("phys")
        self._count = count = len(paths)
        self.gate_shape = {"bond": 2 * count, "P": d, "phys": d, "term": d * d}
        self._order = (1, 0) if backwards else (0, 1)
        self.sides = {"bond": slice(count)}, {"bond": slice(count, None)}

        first_slot, *self._middle_slots, last_slot = paths[0].slots
        self._end_slots = (first_slot, last_slot)
        first, self._middle, last = owners = paths[0].owners
        self._ends = (first, last)
        self._sites = {n: self._positions([p.sites[n] for p in paths]) for n in owners}
        self._all_sites = concatenate(self._sites.values(), "bond")
        self._bonds = self._positions([p.bonds[side] for side in (0, 1) for p in paths])
        self._opposite = self._positions([(n + count) % (2 * count) for n in range(2 * count)])

    def _positions(self, numbers: list[int]) -> Tensor:
        return positions(numbers, "bond", self._device)

    def gates(self, hamiltonian: Hamiltonian, z: complex) -> tuple[Tensor, float]:
        model, d = hamiltonian.model, hamiltonian.model.dimension
        matrix, log_scale = trotter.gates(model.pair_operators[2] / self._routes, z)
        u, s, v = np.linalg.svd(matrix.reshape(d, d, d, d).swapaxes(1, 2).reshape(d * d, d * d))
        kept = s > 1e-15 * s[0]
        halves = [(side * np.sqrt(s))[:, kept].reshape(d, d, -1) for side in (u, v.T)]
        array, legs = np.repeat(halves, self._count, 0), tuple(self.gate_shape)
        return Tensor(array, legs, dtype=self._dtype, device=self._device), log_scale * self._count

    def gathered(self, stack: Stack) -> dict[int, Tensor]:
        """The sites, by their first position along the path."""
        return {n: stack.sites.take("site", sites) for n, sites in self._sites.items()}

    def reduce(self, stack: Stack, sites: dict[int, Tensor]) -> tuple[Tensor, Tensor]:
        """The R of the ends, and that of the middle site."""
        others = [f"other.{n}" for n in range(len(stack.slots.names) - 1)]
        ends = (
            sites[end].rename(dict(zip(stack.environment(slot), others, strict=True)) | {slot: "k"})
            for end, slot in zip(self._ends, self._end_slots, strict=True)
        )
        factors = gram_factor(concatenate(ends, "bond"), others, bond="q", batch="bond")
        middle = sites[self._middle].rename(dict(zip(self._middle_slots, _NEAR, strict=True)))
        rest = (*stack.environment(*self._middle_slots), "phys")
        return factors, gram_factor(middle, rest, bond="m", batch="bond")

    def inverse_weights(self, stack: Stack) -> Tensor:
        return stack.weights.take("bond", self._bonds).reciprocal(0)

    def apply(self, stack: Stack, gates: Tensor, bond_dim: int) -> Update[Stack]:
        sites = self.gathered(stack)
        factors, centre = self.reduce(stack, sites)
        # What stands between an end's R and the middle site: its half of the gate, and 1/λ.
        between = gates * self.inverse_weights(stack)
        arms = contract(factors, between, output=("bond", "q", "P", "k", "term"))
        beyond = self._beyond(centre, arms, max(stack.sites.size, _SMALL))
        cut = split(contract(arms, beyond, output=("bond", "q", "P", "x")), ("q", "P"), bond_dim)

        width = {"new": stack.width}
        seen = contract(
            beyond, cut.v.adjoint() * (cut.live / cut.norms), output=("bond", "k", "term", "new")
        )
        onto_ends = resized(
            contract(between, seen, output=("bond", "k", "phys", "new", "P")), width
        )
        for side in self._order:
            end, slot = self._ends[side], self._end_slots[side]
            own = onto_ends.select(self.sides[side]).rename({"k": slot})
            mapped = contract(
                sites[end], own, output=("bond", *stack.environment(slot), "new", "P")
            )
            sites[end] = mapped.rename({"new": slot, "P": "phys"})

        norms = cut.norms.select(self.sides[0])
        onto = contract(arms, cut.u.adjoint() * cut.live, output=("bond", "k", "term", "new"))
        sites[self._middle] = self._passed(sites[self._middle] / norms, resized(onto, width))
        weights = resized(cut.weights, width).rename({"new": "k"})
        stack = Stack(
            stack.lattice,
            stack.sites.put("site", self._all_sites, concatenate(sites.values(), "bond")),
            stack.weights.put("bond", self._bonds, weights),
            stack.slots,
        )
        return Update(stack, norms, cut.dropped)

    def _beyond(self, centre: Tensor, arms: Tensor, most: int) -> Tensor:
        """For each end, the R of the middle site with the opposite arm, `most` elements at once."""
        towards = concatenate(
            (centre.rename({near: "near", far: "k"}) for near, far in (_NEAR, reversed(_NEAR))),
            "bond",
        )
        opposite = arms.take("bond", self._opposite)

        def reduced(near: Tensor, far: Tensor) -> Tensor:
            both = contract(near, far, output=("bond", "m", "q", "P", "near", "term"))
            factor = gram_factor(both, ("m", "q", "P"), bond="x", batch="bond")
            return factor.rename({"near": "k"})

        each = towards.size * arms.size // (2 * self._count * arms.dim("k")) ** 2
        if most >= each * 2 * self._count:
            return reduced(towards, opposite)
        parts = pieces(towards, "bond", most // each)
        return joined(
            ((p, reduced(p.of(towards, "bond"), p.of(opposite, "bond"))) for p in parts), "bond"
        )

    def _passed(self, middle: Tensor, maps: Tensor) -> Tensor:
        """The middle site between the maps of its two bonds, which the gate's index joins."""
        for side, slot in enumerate(self._middle_slots):
            own = maps.select(self.sides[side]).rename({"k": slot})
            kept = [name for name in middle.names if name not in (slot, "term")]
            middle = contract(middle, own, output=(*kept, "new", *(() if side else ("term",))))
            middle = middle.rename({"new": slot})
        return middle
