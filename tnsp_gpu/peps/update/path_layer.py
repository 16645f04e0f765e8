"""Gates between second neighbours, carried along two bonds through a site between them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tnsp_gpu.networks import Cost
from tnsp_gpu.peps.environments.grid import even_slices
from tnsp_gpu.peps.shape import HOST_ITEMSIZE, StateShape
from tnsp_gpu.peps.update.layer import Update
from tnsp_gpu.peps.update.slots import assign_slots
from tnsp_gpu.peps.update.stack import Stack, held_bytes, positions, site_size
from tnsp_gpu.peps.update.truncation import split
from tnsp_gpu.physics import Lattice, trotter
from tnsp_gpu.physics.colouring import colour
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.tensor import Tensor, concatenate, contract, gram_factor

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
        """For each of `sites`, its first place among them. A small unit cell repeats them."""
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

    def __init__(
        self, stack: Stack, paths: Sequence[Path], operator: Matrix, backwards: bool = False
    ) -> None:
        self._dtype, self._device = stack.sites.dtype, stack.sites.device
        self._operator = operator / paths[0].routes
        self._count = count = len(paths)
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

    def gates(self, z: complex) -> tuple[Tensor, float]:
        matrix, log_scale = trotter.gates(self._operator, z)
        d = round(len(matrix) ** 0.5)
        u, s, v = np.linalg.svd(matrix.reshape(d, d, d, d).swapaxes(1, 2).reshape(d * d, d * d))
        kept = s > 1e-15 * s[0]
        halves = [(side * np.sqrt(s))[:, kept].reshape(d, d, -1) for side in (u, v.T)]
        array, legs = np.repeat(halves, self._count, 0), ("bond", "P", "phys", "term")
        return Tensor(array, legs, dtype=self._dtype, device=self._device), log_scale * self._count

    def gathered(self, stack: Stack) -> dict[int, Tensor]:
        """The sites, by their first place along the path."""
        return {place: stack.sites.take("site", sites) for place, sites in self._sites.items()}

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
        links = gates * self.inverse_weights(stack)
        arms = contract(factors, links, output=("bond", "q", "P", "k", "term"))
        beyond = self._beyond(centre, arms, max(stack.sites.size, _SMALL))
        cut = split(contract(arms, beyond, output=("bond", "q", "P", "x")), ("q", "P"), bond_dim)

        width = {"new": stack.width}
        seen = contract(
            beyond, cut.v.conj() * (cut.live / cut.norms), output=("bond", "k", "term", "new")
        )
        onto_ends = contract(links, seen, output=("bond", "k", "phys", "new", "P")).enlarge(width)
        for side in self._order:
            end, slot = self._ends[side], self._end_slots[side]
            own = onto_ends.select(self.sides[side]).rename({"k": slot})
            mapped = contract(
                sites[end], own, output=("bond", *stack.environment(slot), "new", "P")
            )
            sites[end] = mapped.rename({"new": slot, "P": "phys"})

        norms = cut.norms.select(self.sides[0])
        onto = contract(arms, cut.u.conj() * cut.live, output=("bond", "k", "term", "new"))
        sites[self._middle] = self._passed(sites[self._middle] / norms, onto.enlarge(width))
        weights = cut.weights.enlarge(width).rename({"new": "k"})
        stack = Stack(
            stack.lattice,
            stack.slots,
            stack.sites.put("site", self._all_sites, concatenate(sites.values(), "bond")),
            stack.weights.put("bond", self._bonds, weights),
        )
        return Update(stack, norms, cut.dropped)

    def _beyond(self, centre: Tensor, arms: Tensor, room: int) -> Tensor:
        """For each end, the R of the middle site with the opposite arm, in parts of size `room`."""
        towards = concatenate(
            (centre.rename({near: "near", far: "k"}) for near, far in (_NEAR, reversed(_NEAR))),
            "bond",
        )
        opposite = arms.take("bond", self._opposite)

        def reduced(near: Tensor, far: Tensor) -> Tensor:
            joined = contract(near, far, output=("bond", "m", "q", "P", "near", "term"))
            factor = gram_factor(joined, ("m", "q", "P"), bond="x", batch="bond")
            return factor.rename({"near": "k"})

        each = towards.size * arms.size // (2 * self._count * arms.dim("k")) ** 2
        parts = [{"bond": part} for part in even_slices(2 * self._count, room // each)]
        if len(parts) == 1:
            return reduced(towards, opposite)
        return concatenate((reduced(towards.select(p), opposite.select(p)) for p in parts), "bond")

    def _passed(self, middle: Tensor, maps: Tensor) -> Tensor:
        """The middle site between the maps of its two bonds, which the gate's index joins."""
        for side, slot in enumerate(self._middle_slots):
            own = maps.select(self.sides[side]).rename({"k": slot})
            kept = [name for name in middle.names if name not in (slot, "term")]
            middle = contract(middle, own, output=(*kept, "new", *(() if side else ("term",))))
            middle = middle.rename({"new": slot})
        return middle


def centre_size(shape: StateShape) -> int:
    """The elements of the middle site's R."""
    return min(shape.bond_dim**4, site_size(shape))


def path_layers_cost(shape: StateShape, colours: list[list[Path]]) -> Cost:
    """One pass through all `colours`."""
    width, d = shape.bond_dim, shape.phys_dim
    site, centre, terms = site_size(shape), centre_size(shape), d * d
    rows = min(site // (width * d), width * d)
    beyond = centre // width * rows * d * terms
    passes = sum(len(paths) * (1 + paths[0].overlaps) for paths in colours)
    flops = passes * width * (width * site + 6 * terms * (site + beyond))

    # Beside the three sites: the reduction of the ends or of what lies beyond a bond, the middle
    # site with the gate's index, or the writing into a new stack.
    count = max(map(len, colours), default=0)
    joined = max(beyond, min(2 * count * beyond, max(shape.lattice.site_count * site, _SMALL)))
    working = max(
        (3 + shape.is_complex) * joined + 2 * count * centre,
        2 * count * (3 + shape.is_complex) * site,
        count * (2 * terms + 2) * site,
        (3 * count + shape.lattice.site_count) * site,
    )
    factors = 10 * (width * terms) ** 2 if beyond > (width * terms) ** 2 else 0
    small = factors + 4 * width * terms * (rows * d + 2 * width)
    peak = count * (3 * site + centre + small) + working
    peak += any(paths[0].overlaps for paths in colours) * shape.lattice.site_count * site
    # The two halves of each path's gate, for two steps, and on the host one layer's and their SVD.
    gates = 2 * d**4 * (2 * sum(map(len, colours)) * shape.itemsize + (count + 4) * HOST_ITEMSIZE)
    return Cost(flops * shape.flops_per_product, held_bytes(shape) + gates + peak * shape.itemsize)
