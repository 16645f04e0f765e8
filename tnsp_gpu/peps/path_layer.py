"""Gates between second neighbours, carried along two bonds through a site between them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tnsp_gpu.networks import Cost
from tnsp_gpu.peps.cost import StateShape
from tnsp_gpu.peps.layer import Update
from tnsp_gpu.peps.slots import assign_slots
from tnsp_gpu.peps.stack import Stack, held_bytes, positions, site_size, weight_scale
from tnsp_gpu.physics import Lattice, trotter
from tnsp_gpu.physics.colouring import colour
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.tensor import Tensor, concatenate, contract, gram_factor, svd


class Path(NamedTuple):
    sites: tuple[int, int, int]
    bonds: tuple[int, int]
    slots: tuple[str, str, str, str]
    """At the first site, at the middle one towards each end, and at the last."""
    pair: int
    routes: int
    """A pair's term is shared equally among all the paths between its sites."""


@lru_cache(maxsize=2)
def path_colours(lattice: Lattice) -> list[list[Path]]:
    """Groups of alike paths that share no site."""
    slots, paths = assign_slots(lattice), []
    for number, pair in enumerate(lattice.second_neighbours):
        routes = lattice.paths(pair)
        for out, on in routes:
            sites = (pair.first, out.neighbour, pair.second)
            used = (slots.near(out), slots.far(out), slots.near(on), slots.far(on))
            paths.append(Path(sites, (out.bond, on.bond), used, number, len(routes)))
    layers = colour([path.sites for path in paths], [(path.slots, path.routes) for path in paths])
    return [[paths[number] for number in layer] for layer in layers]


def updatable_paths(lattice: Lattice) -> list[list[Path]]:
    colours = path_colours(lattice)
    if any(len(set(path.sites)) < 3 for paths in colours for path in paths):
        enough = [max(length, 4 if lattice.kind == "chain" else 2) for length in lattice.size]
        example = f", such as {enough}" if enough != list(lattice.size) else ""
        raise ValueError(
            f"second-neighbour terms need three different tensors along each path, and "
            f"{lattice} has too few; use a larger size{example}"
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
    """

    def __init__(self, stack: Stack, paths: Sequence[Path], operator: Matrix) -> None:
        self._dtype, self._device = stack.sites.dtype, stack.sites.device
        self._operator = operator / paths[0].routes
        first_slot, *self._middle_slots, last_slot = paths[0].slots
        self._end_slots = (first_slot, last_slot)
        self._count = len(paths)
        first, self._middles, last = (
            self._positions([p.sites[n] for p in paths]) for n in range(3)
        )
        self._ends = (first, last)
        self._bonds = [self._positions([p.bonds[n] for p in paths]) for n in range(2)]
        self._all_sites = self._positions([p.sites[n] for n in (0, 2, 1) for p in paths])
        self._all_bonds = concatenate(self._bonds, "bond")

    def _positions(self, numbers: list[int]) -> Tensor:
        return positions(numbers, "bond", self._device)

    def gates(self, z: complex) -> tuple[list[Tensor], float]:
        matrix, log_scale = trotter.gates(self._operator, z)
        d = round(len(matrix) ** 0.5)
        u, s, v = np.linalg.svd(matrix.reshape(d, d, d, d).swapaxes(1, 2).reshape(d * d, d * d))
        kept = s > 1e-15 * s[0]
        halves = [(side * np.sqrt(s))[:, kept].reshape(d, d, -1) for side in (u, v.T)]
        legs = ("P", "phys", "term")
        tensors = [Tensor(half, legs, dtype=self._dtype, device=self._device) for half in halves]
        return tensors, log_scale * self._count

    def reduce(self, stack: Stack) -> tuple[list[Tensor], Tensor, list[Tensor], Tensor]:
        """The end sites and the middle site, and then their factors R."""
        ends, factors = [], []
        for sites, slot in zip(self._ends, self._end_slots, strict=True):
            ends.append(stack.sites.take("site", sites).rename({slot: "k"}))
            factor = gram_factor(ends[-1], stack.environment(slot), bond="q", batch="bond")
            factors.append(factor)
        middle = stack.sites.take("site", self._middles)
        middle = middle.rename(dict(zip(self._middle_slots, ("k0", "k1"), strict=True)))
        rest = (*stack.environment(*self._middle_slots), "phys")
        return ends, middle, factors, gram_factor(middle, rest, bond="m", batch="bond")

    def inverse_weights(self, stack: Stack) -> list[Tensor]:
        return [stack.weights.take("bond", bonds).reciprocal(0) for bonds in self._bonds]

    def apply(self, stack: Stack, gates: list[Tensor], bond_dim: int) -> Update[Stack]:
        ends, middle, factors, centre = self.reduce(stack)
        # What stands between an end's R and the middle site: its half of the gate, and 1/λ.
        links = [
            inverse * half for inverse, half in zip(self.inverse_weights(stack), gates, strict=True)
        ]
        arms = [
            contract(factor, link, output=("bond", "q", "P", "k", "term"))
            for factor, link in zip(factors, links, strict=True)
        ]
        width = {"new": stack.weights.dim("k")}
        sites, onto_middle, weights, norms, discarded = [], [], [], [], []
        for side, slot in enumerate(self._end_slots):
            towards = centre.rename({f"k{side}": "near", f"k{1 - side}": "k"})
            beyond = contract(
                towards, arms[1 - side], output=("bond", "m", "q", "P", "near", "term")
            )
            beyond = gram_factor(beyond, ("m", "q", "P"), bond="x", batch="bond").rename(
                {"near": "k"}
            )
            theta = contract(arms[side], beyond, output=("bond", "q", "P", "x"))
            u, s, v = result = svd(theta, ("q", "P"), bond="new", batch="bond", max_dim=bond_dim)
            scale, norm = weight_scale(s, "new")

            onto_end = contract(
                links[side], beyond, v.conj() * scale, output=("bond", "k", "phys", "new", "P")
            )
            end = contract(
                ends[side],
                onto_end.enlarge(width),
                output=("bond", *stack.environment(slot), "new", "P"),
            )
            sites.append(end.rename({"new": slot, "P": "phys"}))
            onto = contract(arms[side], u.conj() * (scale > 0), output=("bond", "k", "term", "new"))
            onto_middle.append(
                onto.enlarge(width).rename({"k": f"k{side}", "new": self._middle_slots[side]})
            )
            weights.append((s * scale).enlarge(width).rename({"new": "k"}))
            norms.append(norm)
            assert isinstance(result.discarded, Tensor)
            discarded.append(result.discarded)

        middle = contract(middle, *onto_middle, output=("bond", *stack.slots.names, "phys"))
        stack = replace(
            stack,
            sites=stack.sites.put(
                "site", self._all_sites, concatenate([*sites, middle / norms[0]], "bond")
            ),
            weights=stack.weights.put("bond", self._all_bonds, concatenate(weights, "bond")),
        )
        return Update(stack, norms[0], discarded[0].maximum(discarded[1]))


def centre_size(shape: StateShape) -> int:
    """The elements of the middle site's R."""
    return min(shape.bond_dim**4, site_size(shape))


def path_layers_cost(shape: StateShape, colours: list[list[Path]]) -> Cost:
    """One pass through all `colours`."""
    width, d = shape.bond_dim, shape.phys_dim
    site, centre, terms = site_size(shape), centre_size(shape), d * d
    rows = min(site // (width * d), width * d)
    beyond = centre // width * rows * d * terms
    flops = sum(map(len, colours)) * width * (width * site + 6 * terms * (site + beyond))

    # Beside the three old sites and two new ones: the reduction of what lies beyond a bond, the
    # middle site with the gate's index, or the writing into a new stack.
    count = max(map(len, colours), default=0)
    working = max(
        count * ((2 + shape.is_complex) * beyond - site),
        count * (terms + 2) * site,
        (5 * count + shape.lattice.site_count) * site,
    )
    peak = count * (5 * site + centre + 8 * (width * terms) ** 2) + working
    return Cost(flops * shape.flops_per_product, held_bytes(shape) + peak * shape.itemsize)
