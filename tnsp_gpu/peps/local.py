"""Density matrices with the bond weights as the environment: exact on a tree, else an estimate.

The weights are first brought to their fixed point by updates without gates, which change only
the gauge. That makes this belief propagation, whatever gauge the state came in.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.peps.bond_layer import BondLayer
from tnsp_gpu.peps.cost import Cost, StateShape
from tnsp_gpu.peps.evolution import simple_update, update_cost
from tnsp_gpu.peps.path_layer import PathLayer, path_colours
from tnsp_gpu.peps.pess import CORNERS, PESS
from tnsp_gpu.peps.request import Contracted, EnvironmentSweep, Request
from tnsp_gpu.peps.stack import Stack
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.peps.triangle_layer import TriangleLayer, TriangleStack
from tnsp_gpu.physics import Bond, Lattice, Model, Term
from tnsp_gpu.physics.observables import normalised
from tnsp_gpu.tensor import Tensor, contract

Found = dict[Bond, NDArray[Any]]


def objection(lattice: Lattice, request: Request) -> str | None:
    return "bond weights give no correlations at a distance" if request.distance else None


def cost(shape: StateShape, request: Request) -> Cost:
    terms = [Term(("Sz", "Sz"), range=distance) for distance in request.ranges]
    if shape.ansatz == PESS.ansatz and 2 in request.ranges:
        shape = shape._replace(ansatz="peps")
    sweep = update_cost(shape, Model(terms, (shape.phys_dim - 1) / 2), order=1)
    return Cost(sweep.flops * min(request.sweeps, 30), sweep.peak_bytes)


def contractions(state: NetworkState, request: Request) -> Iterator[EnvironmentSweep | Contracted]:
    if 2 in request.ranges:
        state = state.as_peps()
    nothing = Model([], (state.phys_dim - 1) / 2)
    for sweep in simple_update(
        state, nothing, tau=1, order=1, sweeps=request.sweeps, tolerance=request.tolerance
    ):
        yield EnvironmentSweep(None, sweep.change)

    stack = sweep._stack
    if isinstance(stack, TriangleStack):
        found = _on_triangles(stack, nothing)
    else:
        assert isinstance(stack, Stack)
        found = _on_bonds(stack) | (_on_paths(stack) if 2 in request.ranges else {})
    sites = stack.fingerprint()[1].numpy()
    matrices = request.collect(state.lattice, state.phys_dim, sites.__getitem__, found.__getitem__)
    yield Contracted(matrices, converged=sweep.converged)


def _traced(theta: Tensor, first: str, second: str) -> NDArray[Any]:
    bra = theta.conj().rename({first: "bra1", second: "bra2"})
    return contract(theta, bra, output=("bond", first, second, "bra1", "bra2")).numpy()


def _on_bonds(stack: Stack) -> Found:
    bonds = stack.lattice.bonds
    found: Found = {}
    for members in stack.slots.colours:
        layer = BondLayer(stack, members, np.zeros(len(bonds), complex))
        _, first, second = layer.reduce(stack)
        inverse = stack.weights.take("bond", layer.bonds).reciprocal(0, ())
        theta = contract(first * inverse, second, output=("bond", "q1", "p1", "q2", "p2"))
        found |= dict(zip((bonds[n] for n in members), _traced(theta, "p1", "p2"), strict=True))
    return found


def _on_paths(stack: Stack) -> Found:
    """The mean over the paths between each pair."""
    pairs = stack.lattice.second_neighbours
    found: Found = {}
    for paths in path_colours(stack.lattice, stack.slots):
        layer = PathLayer(stack, paths, np.zeros(0, complex))
        _, _, factors, theta = layer.reduce(stack)
        for side, (factor, inverse) in enumerate(
            zip(factors, layer.inverse_weights(stack), strict=True)
        ):
            arm = (factor * inverse).rename({"k": f"k{side}", "q": f"q{side}", "phys": f"p{side}"})
            kept = [name for name in theta.names if name != f"k{side}"]
            theta = contract(theta, arm, output=(*kept, f"q{side}", f"p{side}"))
        matrices = normalised(_traced(theta, "p0", "p1"), theta.dim("p0") ** 2)
        for path, matrix in zip(paths, matrices, strict=True):
            found[pairs[path.pair]] = found.get(pairs[path.pair], 0) + matrix
    return found


def _on_triangles(stack: TriangleStack, model: Model) -> Found:
    by_leg = {}
    for leg in ("up", "down"):
        layer = TriangleLayer(stack, leg, model)
        theta = layer.joined(stack)
        for first, second in combinations(range(3), 2):
            matrices = _traced(theta, f"p.{CORNERS[first]}", f"p.{CORNERS[second]}")
            for triangle, matrix in zip(layer.triangles, matrices, strict=True):
                by_leg[triangle.sites[first], f"{leg}_{CORNERS[second]}"] = matrix
    return {bond: by_leg[bond.first, bond.first_leg] for bond in stack.lattice.bonds}
