import numpy as np
import pytest
from support import dense
from support.states import generic_model, generic_state

from tnsp_gpu import measure
from tnsp_gpu.networks import Cost
from tnsp_gpu.peps import PEPS, PESS
from tnsp_gpu.peps.environments import belief_propagation, exact
from tnsp_gpu.peps.environments.request import Request
from tnsp_gpu.physics import Lattice, Model


def check(method, state, ranges, distance, atol):
    lattice, psi = state.lattice, dense.wave_function(state)
    *_, result = method.contractions(state, Request(ranges, distance, (), 200, 1e-11, 10**9))
    found = result.density_matrices
    assert result.converged
    groups = [([(site,) for site in range(psi.ndim)], found.sites)]
    groups += [([pair.sites for pair in lattice.pairs(n)], found.pairs[n]) for n in ranges]
    groups += [([pair.sites for pair in lattice.line(distance)], found.line)]
    for members, matrices in groups:
        for sites, matrix in zip(members, matrices, strict=True):
            assert np.allclose(matrix, dense.density_matrix(psi, sites), rtol=0, atol=atol)


@pytest.mark.parametrize("strategy", ["wave function", "forwards", "backwards"])
@pytest.mark.parametrize(
    ("ansatz", "lattice", "d", "ranges", "distance"),
    [
        (PEPS, Lattice("chain", 1), 3, (1, 2), 0),
        (PEPS, Lattice("chain", 5, "periodic"), 3, (1, 2), 4),
        (PEPS, Lattice("square", [2, 2], "periodic"), 2, (1, 2), 1),
        (PEPS, Lattice("triangular", [2, 3]), 2, (1, 2), 2),
        (PEPS, Lattice("honeycomb", [2, 2], ["open", "periodic"]), 2, (1,), 1),
        (PESS, Lattice("kagome", [1, 2]), 2, (1, 2), 1),
        (PEPS, Lattice.from_bonds([(3, 0), (0, 3), (1, 3)]), 2, (1,), 0),
    ],
    ids=str,
)
def test_exact(ansatz, lattice, d, ranges, distance, strategy, device, monkeypatch):
    sites = range(lattice.site_count)
    order = {"wave function": None, "forwards": sites, "backwards": sites[::-1]}[strategy]
    monkeypatch.setattr(exact, "_plan", lambda *_: exact._Plan(Cost(0, 0), order))
    check(exact, generic_state(lattice, 2, device, ansatz=ansatz, d=d), ranges, distance, 1e-12)


@pytest.mark.parametrize(
    ("ansatz", "lattice", "d", "ranges"),
    [
        (PEPS, Lattice("square", [1, 1]), 2, (1, 2)),
        (PEPS, Lattice("chain", 5), 3, (1, 2)),
        (PEPS, Lattice("honeycomb", [1, 3]), 2, (1, 2)),
        (PEPS, Lattice.from_bonds([(1, 0), (1, 2), (4, 1), (2, 5)]), 2, (1,)),
        (PESS, Lattice("kagome", [1, 3]), 2, (1,)),
        (PESS, Lattice("kagome", [2, 1]), 2, (1, 2)),
    ],
    ids=str,
)
def test_local_is_exact_on_trees(ansatz, lattice, d, ranges, device):
    check(
        belief_propagation, generic_state(lattice, 3, device, ansatz=ansatz, d=d), ranges, 0, 1e-9
    )


def test_local_on_an_infinite_chain(device):
    # The AKLT state, in an arbitrary gauge: ⟨S·S⟩ = −4/3.
    pauli = [2**0.5 * dense.spin_matrix("Sp"), -dense.spin_matrix("Z")]
    pauli.append(-pauli[0].T)
    gauge = np.array([[1, 0.5j], [0.2, 2]])
    node = np.stack([gauge @ matrix @ np.linalg.inv(gauge) for matrix in pauli], -1)
    for length in (1, 2, 3):
        state = PEPS.from_arrays(
            Lattice("chain", length, "infinite"), [node] * length, device=device
        )
        result = measure(state, Model.heisenberg(spin=1), contraction="local")
        assert result.energy_per_site == pytest.approx(-4 / 3)


def test_local_reaches_second_neighbours_in_a_cell_of_one_site(device):
    state = PEPS.product(Lattice("square", [1, 1], "infinite"), [[1, 0]], device=device)
    result = measure(state, Model.heisenberg(J2=0.5), contraction="local")
    assert result.energy_per_site == pytest.approx(0.75)


def test_local_reports_that_it_stopped_short(device):
    state = generic_state(Lattice("square", [3, 3]), 2, device)
    assert not measure(state, generic_model(), contraction="local", sweeps=2).converged


def test_energy(device):
    lattice, model = Lattice("square", [2, 3]), generic_model(second_neighbours=True)
    state = generic_state(lattice, 2, device)
    expected = dense.energy(dense.wave_function(state), lattice, model)
    assert measure(state, model, contraction="exact").energy == pytest.approx(expected)
