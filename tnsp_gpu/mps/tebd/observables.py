"""The few values that a series in time records after every sweep."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnsp_gpu.mps import density_matrices
from tnsp_gpu.mps.environments import entropy_of
from tnsp_gpu.mps.state import LineState
from tnsp_gpu.mps.tebd.layers import Layer
from tnsp_gpu.mps.tebd.update import Chain
from tnsp_gpu.physics import DensityMatrices, Model
from tnsp_gpu.physics.observables import normalised
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.tensor import Tensor, contract, stack

_PAIR = ("phys", "next.phys", "bra.phys", "bra.next.phys")


class Observables(NamedTuple):
    energy_per_site: float
    energy: float | None
    """None on the infinite chain."""
    Sx: list[float]
    Sy: list[float]
    Sz: list[float]
    entropy: float
    """The entanglement between the two halves."""


def observed(state: LineState, model: Model) -> Observables:
    """Exactly, for a state in a gauge that is well conditioned."""
    framed = density_matrices.environments_in_gauge(state._line, state._double_nodes())
    entropy = entropy_of(framed.schmidt_values(middle_link(state)))
    return _read(state, model, framed.density_matrices(model, 0), entropy)


def middle_link(state: LineState) -> int:
    return max(len(state.nodes) // 2 - 1, 0)


def is_plain_chain(state: LineState, model: Model) -> bool:
    """Whether the state has a canonical form, and every term lies on one of its links."""
    lattice = state.lattice
    has_links = lattice.kind == "chain" and lattice.site_count > 1
    return has_links and lattice.boundary != ("periodic",) and 2 not in model.pair_operators


def observed_ahead(
    chain: Chain, layer: Layer, z: complex, like: LineState, model: Model
) -> Observables:
    """Of a plain chain after the unitary gates exp(−z h) of `layer`, which are not truncated.

    The Schmidt values stand for the rest of the chain, which is as accurate as the truncations.
    """
    gates, count = layer.gates(z).tensor, len(chain.nodes)
    links = _link_matrices(chain, layer.starts, gates, len(like.weights))
    d = like.phys_dim
    split = links.reshape(-1, d, d, d, d)
    sites = np.concatenate([np.einsum("nabcb->nac", split), np.einsum("nabad->nbd", split[-1:])])
    middle = middle_link(like)
    if middle in layer.starts:
        chain = chain.copy()
        gate = gates.take("n", [layer.starts.index(middle)])
        chain.update([middle], gate, chain.nodes[middle].size)
    matrices = DensityMatrices(sites[:count], {1: links}, links[:0])
    return _read(like, model, matrices, entropy_of(chain.weights[(middle + 1) % count]))


def _link_matrices(chain: Chain, starts: Sequence[int], gates: Tensor, links: int) -> Matrix:
    """Those of the gates' own links come from θ. One between two gates joins a half of each:

    ┌─ λ θ ── θ ─┐
    │    ││   ││ │      with the two inner physical legs left open
    └─ λ θ*── θ*─┘
    """
    count = len(chain.nodes)
    matrices, before, after = {}, {}, {}
    for batch in chain.batches(starts):
        places = [starts[n] for n in batch]
        pair = chain.pairs(places, gates.take("n", batch))
        firsts = _open(pair, "left", "phys")
        pair = pair * stack([chain.weights[place] for place in places], "n")
        own, seconds = _open(pair, "phys", "next.phys"), _open(pair, "next.phys", "right")
        for n, place in enumerate(places):
            matrices[place] = own.select({"n": n})
            after[place], before[(place + 1) % count] = (
                t.select({"n": n}) for t in (firsts, seconds)
            )

    for place in sorted(set(range(links)) - set(starts)):
        onward = (place + 1) % count
        if place not in before:
            lone = (chain.nodes[place] * chain.weights[place]).rename({"phys": "next.phys"})
            before[place] = _open(lone.expand("n"), "next.phys", "right").squeeze("n")
        if onward not in after:
            after[onward] = _open(chain.nodes[onward].expand("n"), "left", "phys").squeeze("n")
        joint = {"right": "left", "bra.right": "bra.left"}
        exchanged = dict(zip(_PAIR, (_PAIR[n] for n in (1, 0, 3, 2)), strict=True))
        matrices[place] = contract(before.pop(place).rename(joint), after.pop(onward))
        matrices[place] = matrices[place].rename(exchanged)
    ordered = stack([matrices[place] for place in range(links)], "n")
    return normalised(ordered.numpy("n", *_PAIR), gates.dim("phys") ** 2)


def _open(kets: Tensor, *legs: str) -> Tensor:
    """Each tensor of a batch with its conjugate, summed over all but `legs`."""
    bras = {leg: f"bra.{leg}" for leg in legs}
    return contract(kets, kets.conj().rename(bras), output=("n", *legs, *bras.values()))


def _read(like: LineState, model: Model, matrices: DensityMatrices, entropy: float) -> Observables:
    energy = matrices.energy(model)
    x, y, z = (matrices.expectation(name) for name in ("Sx", "Sy", "Sz"))
    total = None if like.lattice.is_infinite else energy
    return Observables(energy / len(like.nodes), total, x, y, z, entropy)
