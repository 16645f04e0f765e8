from dataclasses import replace

import numpy as np
import pytest
from support import dense
from support.sampling import all_tables, configurations
from support.states import generic_model, generic_state

import tnsp_gpu as tn
from tnsp_gpu.backend.ranks import ALONE
from tnsp_gpu.peps.sampling.amplitudes import amplitude_tables
from tnsp_gpu.peps.sampling.estimators import Estimators
from tnsp_gpu.peps.sampling.jacobian import PARAMETER, Jacobian, unflattened
from tnsp_gpu.peps.sampling.optimisers import SHIFT, reconfigured
from tnsp_gpu.peps.sampling.single_layer import Batch, SingleLayer


@pytest.mark.parametrize(
    ("size", "spin"), [([3, 3], 0.5), ([2, 4], 0.5), ([1, 4], 0.5), ([3, 1], 0.5), ([2, 2], 1)]
)
def test_local_energies_are_those_of_the_dense_hamiltonian(size, spin, device):
    lattice = tn.Lattice("square", size)
    state = generic_state(lattice, 2, device, d=round(2 * spin + 1))
    model = generic_model(spin=spin, second_neighbours=min(size) > 1)
    psi = dense.wave_function(state).ravel()
    tables, energies = all_tables(state, model, 16)
    np.testing.assert_allclose(energies, dense.hamiltonian(lattice, model) @ psi / psi, rtol=1e-9)
    assert tables.mismatch.max() < 1e-10


def test_a_small_chi_shows_as_a_mismatch_between_rows_and_columns(device):
    state, model = generic_state(tn.Lattice("square", [3, 4]), 2, device), generic_model()
    assert all_tables(state, model, 2)[0].mismatch.mean() > 0.05


def test_amplitudes_beyond_the_range_of_a_float_keep_their_ratios(device):
    lattice, angle = tn.Lattice("square", [6, 6]), 0.3
    site = 1e6 * np.array([np.cos(angle), np.sin(angle)])
    state = tn.PEPS.product(lattice, [site] * 36, dtype="float32", device=device)
    state = replace(state, nodes=tuple(node * 1e6 for node in state.nodes))
    estimators = Estimators(lattice, tn.Model.ising(J=0, h=1), 0, False)
    spins = np.zeros((1, 36), int)
    batch = Batch(SingleLayer(lattice, state.nodes, 4, state.dtype), spins)
    tables = amplitude_tables(batch, estimators.pairs, derivatives=False).values
    assert estimators.energies(tables, spins) == pytest.approx(-36 * np.tan(angle), rel=1e-5)


def exact_jacobian(state, model):
    """With every configuration as a sample, weighted by its probability."""
    tables, energies = all_tables(state, model, 16)
    weights, spins = np.abs(dense.wave_function(state).ravel()) ** 2, configurations(state)
    jacobian = Jacobian(tables.derivatives, spins, weights, range(len(spins)), 2, ALONE)
    return jacobian, (energies - np.average(energies, weights=weights)) * jacobian.roots


def moved(state, changes, step):
    nodes = (node + change * step for node, change in zip(state.nodes, changes, strict=True))
    return replace(state, nodes=tuple(nodes))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_the_gradient_agrees_with_finite_differences(dtype, device):
    lattice = tn.Lattice("square", [3, 3])
    state = generic_state(lattice, 2, device, dtype=dtype)
    model = generic_model(second_neighbours=True)
    model = model if dtype == "complex128" else tn.Model.heisenberg(J2=0.4, h=0.2, delta=0.7)
    jacobian, residuals = exact_jacobian(state, model)
    gradient = unflattened(jacobian.adjoint_times(residuals), state.nodes)
    for seed in (1, 2, 3):
        changes = generic_state(lattice, 2, device, dtype=dtype, seed=seed).nodes
        above, below = (
            dense.energy(dense.wave_function(moved(state, changes, step)), lattice, model)
            for step in (1e-5, -1e-5)
        )
        slope = sum(np.vdot(g.numpy(), c.numpy()) for g, c in zip(gradient, changes, strict=True))
        assert 2 * slope.real == pytest.approx((above - below) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("size", [[2, 2], [1, 6]], ids=["few samples", "few parameters"])
def test_reconfiguration_solves_the_shifted_metric_in_either_space(size, device):
    state = generic_state(tn.Lattice("square", size), 2, device)
    jacobian, residuals = exact_jacobian(state, generic_model())
    assert (jacobian.samples < jacobian.parameters) == (size == [2, 2])

    # The wave function is linear in each element, so a step of 1 gives its derivative.
    psi, columns = dense.wave_function(state).ravel(), []
    for unit in np.eye(jacobian.parameters, dtype=complex):
        changes = unflattened(tn.Tensor(unit, PARAMETER, device=device), state.nodes)
        columns.append(dense.wave_function(moved(state, changes, 1)).ravel() - psi)
    norm = np.linalg.norm(psi)
    tangents, psi = np.transpose(columns) / norm, psi / norm
    tangents -= np.outer(psi, psi.conj() @ tangents)
    metric = tangents.conj().T @ tangents
    force = tangents.conj().T @ (dense.hamiltonian(state.lattice, generic_model()) @ psi)
    shift = SHIFT * np.trace(metric).real / jacobian.samples
    expected = np.linalg.solve(metric + shift * np.eye(len(metric)), force)
    np.testing.assert_allclose(reconfigured(jacobian, residuals).numpy(), expected, atol=1e-8)
