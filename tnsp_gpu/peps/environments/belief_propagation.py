"""Density matrices with the bond weights as the environment: exact on a tree, else an estimate.

The weights are first brought to their fixed point by updates without gates, which change only
the gauge. That makes this belief propagation, whatever gauge the state came in.
"""

from collections.abc import Iterator
from itertools import combinations, permutations, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.networks import Cost, Snapshot
from tnsp_gpu.peps.environments.request import Contracted, MeasuringSweep, Request
from tnsp_gpu.peps.gauge import balancing, no_terms
from tnsp_gpu.peps.pess import CORNERS, PESS
from tnsp_gpu.peps.shape import StateShape, answer_bytes
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.peps.update.bond_layer import BondLayer, bond_layers_cost
from tnsp_gpu.peps.update.path_layer import PathLayer, centre_size, path_colours
from tnsp_gpu.peps.update.simple import restored_sweep
from tnsp_gpu.peps.update.stack import Stack, held_bytes, site_size
from tnsp_gpu.peps.update.triangle_layer import TriangleLayer, triangle_layers, triangle_update_cost
from tnsp_gpu.peps.update.triangle_stack import TriangleStack
from tnsp_gpu.physics import Bond, Lattice
from tnsp_gpu.physics.observables import normalised
from tnsp_gpu.tensor import Tensor, contract

Found = dict[Bond, NDArray[Any]]


def why_unsupported(lattice: Lattice, request: Request) -> str | None:
    return "bond weights give no correlations at a distance" if request.distance else None


def cost(shape: StateShape, request: Request) -> Cost:
    lattice, d = shape.lattice, shape.phys_dim
    pairs = len(request.pairs(lattice))
    if shape.ansatz == PESS.ansatz:
        flops, peak = triangle_update_cost(shape, no_terms(d), order=1)
    else:
        flops, peak = bond_layers_cost(shape)
        if 2 in request.ranges:
            # Three sites, with the copies of `gram_factor` or with an arm on the middle's R.
            site = site_size(shape)
            arms = 6 * (shape.bond_dim * d) ** 2 + (2 * d * d + 2) * centre_size(shape)
            of_path = 3 * site + max(2 * (3 + shape.is_complex) * site, arms)
            count = max(map(len, path_colours(lattice)), default=0)
            elements = count * of_path - lattice.site_count * site  # only one stack is left
            peak = max(peak, held_bytes(shape) + elements * shape.itemsize)
    return Cost(flops * min(request.sweeps, 30), peak + answer_bytes(pairs, d))


def contractions(
    state: NetworkState, request: Request, resume: Snapshot | None = None
) -> Iterator[MeasuringSweep | Contracted]:
    sweep = None if resume is None else restored_sweep(state, resume)
    for sweep in balancing(state, request.sweeps, request.tolerance, resume):
        yield MeasuringSweep(None, sweep.change, sweep.snapshot)

    assert sweep is not None
    stack = sweep._stack
    if isinstance(stack, TriangleStack):
        layers = triangle_layers(stack, no_terms(state.phys_dim))
        found = _on_triangles(stack, layers)
        found |= _across_triangles(stack, layers) if 2 in request.ranges else {}
    else:
        assert isinstance(stack, Stack)
        found = _on_bonds(stack) | (_on_paths(stack) if 2 in request.ranges else {})
    sites = stack.fingerprint()[1].numpy()
    matrices = request.collect(state.lattice, state.phys_dim, sites.__getitem__, found.__getitem__)
    yield Contracted(matrices, converged=sweep.converged)


def _open(theta: Tensor, *legs: str) -> Tensor:
    """Ket times bra, summed over all but "bond" and `legs`."""
    starred = {leg: f"{leg}*" for leg in legs}
    return contract(theta, theta.conj().rename(starred), output=("bond", *legs, *starred.values()))


def _traced(theta: Tensor, first: str, second: str) -> NDArray[Any]:
    return _open(theta, first, second).numpy()


def _on_bonds(stack: Stack) -> Found:
    bonds = stack.lattice.bonds
    found: Found = {}
    for members in stack.slots.colours:
        layer = BondLayer(stack, members, np.zeros(len(bonds), complex))
        first, second = layer.reduce(stack)
        inverse = stack.weights.take("bond", layer.bonds).reciprocal(0)
        theta = contract(first * inverse, second, output=("bond", "q1", "p1", "q2", "p2"))
        found |= dict(zip((bonds[n] for n in members), _traced(theta, "p1", "p2"), strict=True))
    return found


def _on_paths(stack: Stack) -> Found:
    """The mean over the paths between each pair."""
    pairs = stack.lattice.second_neighbours
    found: Found = {}
    for paths in path_colours(stack.lattice):
        matrices = _along_paths(stack, PathLayer(stack, paths, np.zeros(0, complex)))
        for path, matrix in zip(paths, matrices, strict=True):
            found[pairs[path.pair]] = found.get(pairs[path.pair], 0) + matrix
    return found


def _along_paths(stack: Stack, layer: PathLayer) -> NDArray[Any]:
    factors, centre = layer.reduce(stack, layer.gathered(stack))
    ends = factors * layer.inverse_weights(stack)
    arms = []
    for side, half in enumerate(layer.sides):
        k, p = f"k{side}", f"p{side}"
        arms.append(_open(ends.select(half).rename({"k": k, "phys": p}), k, p))
    block = contract(centre, arms[0], output=("bond", "m", "k1", "k0*", "p0", "p0*"))
    bra = centre.conj().rename({"k0": "k0*", "k1": "k1*"})
    block = contract(block, bra, output=("bond", "k1", "k1*", "p0", "p0*"))
    block = contract(block, arms[1], output=("bond", "p0", "p1", "p0*", "p1*"))
    return normalised(block.numpy(), block.dim("p0") ** 2)


def _on_triangles(stack: TriangleStack, layers: list[TriangleLayer]) -> Found:
    by_leg = {}
    for layer, (first, second) in product(layers, combinations(CORNERS, 2)):
        matrices = _traced(layer.joined(stack, (first, second)), f"p.{first}", f"p.{second}")
        for triangle, matrix in zip(layer.triangles, matrices, strict=True):
            by_leg[triangle.sites[CORNERS.index(first)], f"{layer.leg}_{second}"] = matrix
    return {bond: by_leg[bond.first, bond.first_leg] for bond in stack.lattice.bonds}


def _across_triangles(stack: TriangleStack, layers: list[TriangleLayer]) -> Found:
    """Second neighbours: an arm through each triangle of the site between them.

    end ── ▲ ── 1/λ ── middle ── 1/λ ── ▼ ── end
    """
    arms = {}
    for layer, (end, middle) in product(layers, permutations(CORNERS, 2)):
        theta = layer.joined(stack, (end,)) * layer.inverse(stack, middle)
        for triangle, arm in zip(layer.triangles, _traced(theta, f"p.{end}", middle), strict=True):
            arms[triangle.sites[CORNERS.index(end)], f"{layer.leg}_{middle}"] = arm

    lattice, sites = stack.lattice, stack.sites.numpy("site", "up", "down", "phys")
    found = {}
    for pair in lattice.second_neighbours:
        ((out, on),) = lattice._paths(pair)
        last = lattice.bonds[on.bond]
        back = last.second_leg if on.is_first else last.first_leg
        site = sites[out.neighbour]
        site = site if out.leg.startswith("up") else site.swapaxes(0, 1)
        half = np.tensordot(
            np.tensordot(arms[pair.first, out.leg], site, (1, 0)), site.conj(), ((2, 4), (0, 2))
        )
        found[pair] = np.einsum("pPlL,qlQL->pqPQ", half, arms[pair.second, back])
    return found
