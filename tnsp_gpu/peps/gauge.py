"""Balancing the bonds.

A matrix and its inverse on a bond leave the state as it is, but a contraction of ket with bra then
loses digits as the square of its condition number, and a truncation keeps the wrong directions.
"""

from collections import deque
from collections.abc import Iterator

from tnsp_gpu.networks import Cost, Snapshot
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.peps.update.forecast import update_cost
from tnsp_gpu.peps.update.simple import Sweep, simple_update
from tnsp_gpu.physics import Model
from tnsp_gpu.tensor import Tensor, contract, normalise

_SWEEPS, _TOLERANCE = 50, 1e-6  # any gauge is correct, so it need not converge
_SKEWED = 0.25


def no_terms(phys_dim: int) -> Model:
    return Model([], (phys_dim - 1) / 2)


def balancing(
    state: NetworkState, sweeps: int, tolerance: float, resume: Snapshot | None = None
) -> Iterator[Sweep]:
    """Updates without gates. They change only the gauge, towards that of belief propagation."""
    model = no_terms(state.phys_dim)
    return simple_update(
        state, model, tau=1, order=1, sweeps=sweeps, tolerance=tolerance, resume=resume
    )


def balancing_cost(shape: StateShape, device: str = "cpu") -> Cost:
    return update_cost(shape, no_terms(shape.phys_dim), 1, device)


def balanced(state: NetworkState) -> NetworkState:
    return deque(balancing(state, _SWEEPS, _TOLERANCE), maxlen=1)[0].state


def is_skewed(state: NetworkState) -> bool:
    """Whether the two ends of some bond put their weight in different directions.

    Their Gram matrices, of trace 1, overlap by at least 1/D if they are equal.
    """
    nodes = [normalise(node)[0] for node in state.as_peps().nodes]

    def gram(site: int, leg: str) -> Tensor:
        return contract(nodes[site].rename({leg: "k"}), nodes[site].adjoint().rename({leg: "k*"}))

    for bond in state.lattice.bonds:
        first, second = gram(bond.first, bond.first_leg), gram(bond.second, bond.second_leg)
        if contract(first, second).item().real * first.dim("k") < _SKEWED:
            return True
    return False
