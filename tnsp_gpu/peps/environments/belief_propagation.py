"""Density matrices with the bond weights as the environment: exact on a tree, else an estimate.

The weights are first brought to their fixed point by updates without gates, which change only
the gauge. That makes this belief propagation, whatever gauge the state came in.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import Any

from numpy.typing import NDArray

from tnsp_gpu.backend.tracing import Usage
from tnsp_gpu.networks import Cost, Snapshot
from tnsp_gpu.peps.environments.request import Contracted, MeasuringSweep, Request
from tnsp_gpu.peps.gauge import balancing
from tnsp_gpu.peps.pess import CORNERS
from tnsp_gpu.peps.shape import StateShape, answer_bytes
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.peps.update import forecast
from tnsp_gpu.peps.update.bond_layer import BondLayer
from tnsp_gpu.peps.update.path_layer import PathLayer, path_colours
from tnsp_gpu.peps.update.simple import restored_sweep
from tnsp_gpu.peps.update.stack import Stack, Stacked, positions
from tnsp_gpu.peps.update.triangle_layer import TriangleLayer, triangle_layers
from tnsp_gpu.peps.update.triangle_stack import TriangleStack
from tnsp_gpu.physics import Bond, Lattice
from tnsp_gpu.physics.observables import normalised
from tnsp_gpu.tensor import Tensor, contract

Batches = Iterator[tuple[Sequence[Bond | None], Tensor]]
"""Pairs, and their density matrices along a leg "bond". None is a pair beyond an open edge."""

_USUAL_SWEEPS = 30


def why_unsupported(lattice: Lattice, request: Request) -> str | None:
    return "bond weights give no correlations at a distance" if request.distance else None


def cost(shape: StateShape, request: Request) -> Cost:
    sweep = forecast.stacked_cost(shape, forecast.sweep, (), request.device)
    readout = forecast.stacked_cost(shape, _traced_readout, request.ranges, request.device)
    # The ranges are normalised in turn, and meanwhile the others are held twice at most.
    *others, most = sorted(shape.lattice._pair_count(n) for n in {1, *request.ranges})
    answers = answer_bytes(most + sum(others) // 2, shape.phys_dim)
    flops = sweep.flops * min(request.sweeps, _USUAL_SWEEPS) + readout.flops
    return Cost(flops, max(sweep.peak_bytes, readout.peak_bytes + answers))


def _traced_readout(stack: Stacked, ranges: tuple[int, ...], _: Usage) -> None:
    for _batch in _density_matrices(stack, ranges):
        pass


def contractions(
    state: NetworkState, request: Request, resume: Snapshot | None = None
) -> Iterator[MeasuringSweep | Contracted]:
    sweep = None if resume is None else restored_sweep(state, resume)
    for sweep in balancing(state, request.sweeps, request.tolerance, resume):
        yield MeasuringSweep(None, sweep.change, sweep.snapshot)

    assert sweep is not None
    stack = sweep._stack
    found: dict[Bond, NDArray[Any]] = {}
    for pairs, batch in _density_matrices(stack, request.ranges):
        for pair, matrix in zip(pairs, normalised(batch.numpy(), state.phys_dim**2), strict=True):
            if pair is not None:  # with several paths between its sites, it gets their mean
                found[pair] = found.get(pair, 0) + matrix
    sites = stack.fingerprint()[1].numpy()
    matrices = request.collect(state.lattice, state.phys_dim, sites.__getitem__, found.__getitem__)
    yield Contracted(matrices, converged=sweep.converged)


def _density_matrices(stack: Stacked, ranges: tuple[int, ...]) -> Batches:
    if isinstance(stack, TriangleStack):
        yield from _on_triangles(stack)
        yield from _across_triangles(stack) if 2 in ranges else ()
    else:
        assert isinstance(stack, Stack)
        yield from _on_bonds(stack)
        for paths in path_colours(stack.lattice) if 2 in ranges else ():
            pairs = [stack.lattice.second_neighbours[path.pair] for path in paths]
            yield pairs, _along_paths(stack, PathLayer(stack, paths))


def _open(theta: Tensor, *legs: str) -> Tensor:
    """Ket times bra, summed over all but "bond" and `legs`."""
    starred = {leg: f"{leg}*" for leg in legs}
    return contract(
        theta, theta.adjoint().rename(starred), output=("bond", *legs, *starred.values())
    )


def _on_bonds(stack: Stack) -> Batches:
    for members in stack.slots.colours:
        layer = BondLayer(stack, members)
        first, second = layer.reduce(stack)
        inverse = stack.weights.take("bond", layer.bonds).reciprocal(0)
        theta = contract(first * inverse, second, output=("bond", "q1", "p1", "q2", "p2"))
        yield [stack.lattice.bonds[n] for n in members], _open(theta, "p1", "p2")


def _along_paths(stack: Stack, layer: PathLayer) -> Tensor:
    factors, centre = layer.reduce(stack, layer.gathered(stack))
    ends = factors * layer.inverse_weights(stack)
    arms = []
    for side, half in enumerate(layer.sides):
        k, p = f"k{side}", f"p{side}"
        arms.append(_open(ends.select(half).rename({"k": k, "phys": p}), k, p))
    return _between(arms, centre, "m")


def _between(arms: Sequence[Tensor], middle: Tensor, summed: str) -> Tensor:
    """The density matrix of the ends of two arms, which meet in a middle site.

    p0  ──┬── k0 ── middle ── k1 ──┬── p1
         arm          │ summed    arm
    p0* ──┴── k0* ─ middle† ─ k1* ─┴── p1*
    """
    rho = contract(middle, arms[0], output=("bond", summed, "k1", "k0*", "p0", "p0*"))
    bra = middle.adjoint().rename({"k0": "k0*", "k1": "k1*"})
    rho = contract(rho, bra, output=("bond", "k1", "k1*", "p0", "p0*"))
    return contract(rho, arms[1], output=("bond", "p0", "p1", "p0*", "p1*"))


def _on_triangles(stack: TriangleStack) -> Batches:
    by_leg = {(bond.first, bond.first_leg): bond for bond in stack.lattice.bonds}
    for layer, (first, second) in product(triangle_layers(stack), combinations(CORNERS, 2)):
        sites = (triangle.sites[CORNERS.index(first)] for triangle in layer.triangles)
        bonds = [None if s is None else by_leg.get((s, f"{layer.leg}_{second}")) for s in sites]
        yield bonds, _open(layer.joined(stack, (first, second)), f"p.{first}", f"p.{second}")


def _across_triangles(stack: TriangleStack) -> Batches:
    """Second neighbours: an arm through each triangle of the site between them.

    end ── ▲ ── 1/λ ── middle ── 1/λ ── ▼ ── end
    """
    lattice, device = stack.lattice, stack.sites.device
    up, down = triangle_layers(stack)

    def arm(side: int, layer: TriangleLayer, ends: list[int], middle: str) -> Tensor:
        end, k, p = CORNERS[lattice.position(ends[0])[2]], f"k{side}", f"p{side}"
        theta = layer.joined(stack, (end,)) * layer.inverse(stack, middle)
        triangle_of = {site: n for n, t in enumerate(layer.triangles) for site in t.sites}
        opened = _open(theta.rename({middle: k, f"p.{end}": p}), k, p)
        return opened.take("bond", positions((triangle_of[s] for s in ends), "bond", device))

    for direction in {pair.direction for pair in lattice.second_neighbours}:
        pairs = [pair for pair in lattice.second_neighbours if pair.direction == direction]
        outs = [lattice._paths(pair)[0][0] for pair in pairs]
        leg, middle = outs[0].leg.split("_")
        layers = (up, down) if leg == "up" else (down, up)
        arms = [arm(n, layers[n], [pair.sites[n] for pair in pairs], middle) for n in (0, 1)]
        sites = stack.sites.take("site", positions((out.neighbour for out in outs), "bond", device))
        yield pairs, _between(arms, sites.rename({layers[n].leg: f"k{n}" for n in (0, 1)}), "phys")
