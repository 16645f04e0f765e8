"""The few values that a series in time records after every sweep."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnsp_gpu.mps.density_matrices import environments_in_gauge
from tnsp_gpu.mps.environments import entropy_of
from tnsp_gpu.mps.state import LineState
from tnsp_gpu.mps.tebd.layers import Layer
from tnsp_gpu.mps.tebd.update import Chain
from tnsp_gpu.physics import DensityMatrices, Model
from tnsp_gpu.physics.observables import normalised
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.tensor import Tensor, contract, stack

_PAIR = ("phys", "next.phys", "bra.phys", "bra.next.phys")
_EXCHANGED = dict(zip(_PAIR, (_PAIR[n] for n in (1, 0, 3, 2)), strict=True))
_JOINT = {"right": "left", "bra.right": "bra.left"}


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
    environments = environments_in_gauge(state._line, state._double_nodes())
    entropy = entropy_of(environments.schmidt_values(middle_bond(state)))
    return _read(state, model, environments.density_matrices(model, 0), entropy)


def middle_bond(state: LineState) -> int:
    return max(len(state.nodes) // 2 - 1, 0)


def is_plain_chain(state: LineState, model: Model) -> bool:
    """Whether the state has a canonical form, and every term lies on one of its bonds."""
    lattice = state.lattice
    has_bonds = lattice.kind == "chain" and lattice.site_count > 1
    return has_bonds and lattice.boundary != ("periodic",) and 2 not in model.pair_operators


def observed_ahead(
    chain: Chain, layer: Layer, z: complex, like: LineState, model: Model
) -> Observables:
    """Of a plain chain after the unitary gates exp(−z h) of `layer`, which are not truncated.

    The Schmidt values stand for the rest of the chain, which is as accurate as the truncations.
    """
    gates, count = layer.gates(z).tensor, len(chain.nodes)
    bonds = _bond_matrices(chain, layer.starts, gates, len(like.weights))
    d = like.phys_dim
    split = bonds.reshape(-1, d, d, d, d)
    sites = np.concatenate([np.einsum("nabcb->nac", split), np.einsum("nabad->nbd", split[-1:])])
    middle = middle_bond(like)
    if middle in layer.starts:
        chain = chain.copy()
        gate = gates.take("n", [layer.starts.index(middle)])
        chain.update([middle], gate, chain.nodes[middle].size)
    matrices = DensityMatrices(sites[:count], {1: bonds}, bonds[:0])
    return _read(like, model, matrices, entropy_of(chain.weights[(middle + 1) % count]))


def _bond_matrices(chain: Chain, starts: Sequence[int], gates: Tensor, bonds: int) -> Matrix:
    """Those of the gates' own bonds come from θ. One between two gates joins a half of each:

    ┌─ λ θ ── θ ─┐
    │    ││   ││ │      with the two inner physical legs left open
    └─ λ θ*── θ*─┘
    """
    count, matrices = len(chain.nodes), {}
    before: dict[int, Tensor] = {}  # the two halves, by the bond between them
    after: dict[int, Tensor] = {}
    touched = {site % count for start in starts for site in (start, start + 1)}
    for site in set(range(count)) - touched:
        node = chain.nodes[site].expand("n")
        weighted = (node * chain.weights[site]).rename({"phys": "next.phys"})
        before[site] = _open(weighted, "next.phys", "right").squeeze("n")
        after[(site - 1) % count] = _open(node, "left", "phys").squeeze("n")
    for batch in chain.batches(starts):
        own = [starts[n] for n in batch]
        pair = chain.pairs(own, gates.take("n", batch))
        firsts = _open(pair, "left", "phys")
        pair = pair * stack([chain.weights[bond] for bond in own], "n")
        inner, seconds = _open(pair, "phys", "next.phys"), _open(pair, "next.phys", "right")
        for n, bond in enumerate(own):
            matrices[bond] = inner.select({"n": n})
            after[(bond - 1) % count] = firsts.select({"n": n})
            before[(bond + 1) % count] = seconds.select({"n": n})
        del pair, firsts, seconds
        for bond in before.keys() & after.keys():  # at once, since the halves are large
            joined = contract(before.pop(bond).rename(_JOINT), after.pop(bond))
            matrices[bond] = joined.rename(_EXCHANGED)
    ordered = stack([matrices[bond] for bond in range(bonds)], "n")
    return normalised(ordered.numpy("n", *_PAIR), gates.dim("phys") ** 2)


def _open(kets: Tensor, *legs: str) -> Tensor:
    """Each tensor of a batch with its conjugate, summed over all but `legs`."""
    bras = {leg: f"bra.{leg}" for leg in legs}
    return contract(kets, kets.adjoint().rename(bras), output=("n", *legs, *bras.values()))


def _read(like: LineState, model: Model, matrices: DensityMatrices, entropy: float) -> Observables:
    energy = matrices.energy(model)
    x, y, z = (matrices.expectation(name) for name in ("Sx", "Sy", "Sz"))
    total = None if like.lattice.is_infinite else energy
    return Observables(energy / len(like.nodes), total, x, y, z, entropy)
