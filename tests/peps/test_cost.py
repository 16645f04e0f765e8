"""A predicted peak is a promise: never below what the method allocates, nor far above."""

import numpy as np
import pytest
from support.memory import long_case, peaks_with_and_without_the_kernel
from support.states import generic_model, generic_state

from tnsp_gpu.peps import PEPS, PESS, simple_update
from tnsp_gpu.peps.environments import belief_propagation, exact
from tnsp_gpu.peps.environments.request import Request
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.peps.update.forecast import update_cost
from tnsp_gpu.physics import Lattice, Model

MARGIN, FIXED_ALLOWANCE = 1.5, 1_500_000


@pytest.fixture(autouse=True)
def _host_only(device):
    if device != "cpu":
        pytest.skip("tracemalloc sees only the host")


def check(cost, records):
    def work():
        for record in records():
            getattr(record, "state", None)

    peak = max(peaks_with_and_without_the_kernel(work))
    assert peak <= cost.peak_bytes <= MARGIN * peak + FIXED_ALLOWANCE


@pytest.mark.parametrize(
    ("ansatz", "lattice", "bond_dim", "spin", "ranges", "dtype"),
    [
        (PEPS, Lattice("square", [2, 2], "infinite"), 14, 0.5, (1,), "float64"),
        (PEPS, Lattice("square", [1, 1], "infinite"), 18, 0.5, (1,), "complex64"),
        (PEPS, Lattice("square", [3, 3]), 9, 0.5, (1,), "complex128"),
        long_case(PEPS, Lattice("square", [2, 2], "infinite"), 6, 1, (1, 2), "complex128"),
        long_case(PEPS, Lattice("triangular", [3, 3], "infinite"), 5, 0.5, (1,), "float32"),
        (PEPS, Lattice("honeycomb", [1, 1], "infinite"), 36, 0.5, (1,), "float64"),
        long_case(PEPS, Lattice("square", [1, 1], "infinite"), 8, 0.5, (1, 2), "float64"),
        long_case(PEPS, Lattice("square", [5, 5]), 5, 0.5, (1, 2), "float64"),
        (PEPS, Lattice("chain", 4, "periodic"), 40, 0.5, (1, 2), "float64"),
        (PEPS, Lattice("square", [3, 3]), 1, 4, (1, 2), "complex128"),
        long_case(PEPS, Lattice("square", [12, 12]), 2, 0.5, (1,), "float64"),
        long_case(PESS, Lattice("kagome", [1, 1], "infinite"), 28, 0.5, (1,), "complex128"),
        (PESS, Lattice("kagome", [2, 2]), 2, 2, (1,), "complex128"),
        (PESS, Lattice("kagome", [1, 1], "infinite"), 2, 2.5, (1,), "float64"),
        long_case(PEPS, Lattice("square", [3, 70]), 5, 0.5, (1,), "float64"),
        long_case(PEPS, Lattice("chain", 201, "periodic"), 12, 0.5, (1, 2), "float64"),
        long_case(PESS, Lattice("kagome", [2, 40]), 5, 0.5, (1,), "float64"),
    ],
    ids=str,
)
def test_update_and_local(ansatz, lattice, bond_dim, spin, ranges, dtype):
    if "complex" in dtype:
        model = generic_model(spin=spin, second_neighbours=2 in ranges)
    else:
        model = Model.heisenberg(J2=2 in ranges, spin=spin)
    state = generic_state(lattice, bond_dim, "cpu", ansatz=ansatz, d=model.dimension, dtype=dtype)
    shape, request = StateShape.of(state), Request(ranges, 0, (), 2, 1e-9, 10**9)
    check(
        update_cost(shape, model, 1),
        lambda: simple_update(state, model, tau=[0.2, 0.1], sweeps=1, order=1),
    )
    check(
        belief_propagation.cost(shape, request),
        lambda: belief_propagation.contractions(state, request),
    )


def test_the_forecast_covers_the_second_pass_over_dependent_columns():
    lattice, model = Lattice("square", [2, 2], "infinite"), Model.heisenberg()
    state = PEPS.from_arrays(lattice, [np.ones((16, 16, 16, 16, 2))] * 4)
    check(
        update_cost(StateShape.of(state), model, 1),
        lambda: simple_update(state, model, tau=0.1, sweeps=2, order=1),
    )


@pytest.mark.parametrize(
    ("ansatz", "lattice", "bond_dim", "dtype", "memory"),
    [
        long_case(PEPS, Lattice("square", [4, 6]), 3, "float64", 10**9),
        (PEPS, Lattice("square", [13, 2]), 5, "complex128", 10**9),
        (PEPS, Lattice("chain", 40), 60, "float64", 10**9),
        long_case(PESS, Lattice("kagome", [2, 5]), 4, "float64", 10**9),
        (PEPS, Lattice("square", [3, 3], "periodic"), 4, "complex128", 10**9),
        (PEPS, Lattice("square", [3, 3], "periodic"), 4, "float64", 4 * 10**6),
    ],
    ids=str,
)
def test_exact(ansatz, lattice, bond_dim, dtype, memory):
    state = generic_state(lattice, bond_dim, "cpu", ansatz=ansatz, dtype=dtype)
    request = Request((1,), 0, (), 1, 1e-9, memory)
    cost = exact.cost(StateShape.of(state), request)
    assert cost.peak_bytes <= memory
    check(cost, lambda: exact.contractions(state, request))


@pytest.mark.parametrize("size", [6, 30])
def test_hopeless_sizes_get_an_answer(size):
    lattice, bond_dim = Lattice("square", [size, size], "periodic"), 10**6
    shape = StateShape.uniform("peps", lattice, bond_dim, 2, np.dtype(float))
    request = Request((1, 2), 0, (), 1, 1e-9, 10**9)
    costs = [update_cost(shape, Model.heisenberg(J2=1), 2)]
    costs += [method.cost(shape, request) for method in (exact, belief_propagation)]
    assert all(cost.peak_bytes > size**2 * bond_dim**4 * 16 for cost in costs)
