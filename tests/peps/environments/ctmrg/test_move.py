from dataclasses import FrozenInstanceError, replace
from functools import partial

import numpy as np
import pytest
from support.infinite import aklt_arrays, ising_array, regauged

import tnsp_gpu as tn
from tnsp_gpu.peps.environments.ctmrg import c4v, converge_environment
from tnsp_gpu.peps.environments.ctmrg.corners import SlicedCorner
from tnsp_gpu.peps.environments.ctmrg.density_matrices import of_cell
from tnsp_gpu.peps.environments.ctmrg.fixed_point import largest_change
from tnsp_gpu.peps.environments.ctmrg.move import absorb, make_projectors, move
from tnsp_gpu.peps.environments.ctmrg.unit_cell import UnitCell
from tnsp_gpu.peps.environments.grid import Grid

PAIR = tn.Lattice("square", [1, 2], "infinite")


def ising(beta, device, symmetric=False):
    array = ising_array(beta) * [1.1, 1]
    arrays = [array] * 2 if symmetric else regauged(PAIR, [array, array * [1, 1j]], 0)
    return tn.PEPS.from_arrays(PAIR, arrays, device=device)


def contents(environment):
    parts = environment.corners, environment.edges, environment.subspaces, environment.cell.tensors
    return [{key: (t.names, t.numpy().tobytes()) for key, t in part.items()} for part in parts]


def site_matrix(environment):
    matrix = of_cell(environment, (0, 0)).numpy("phys.0", "phys.0*")
    return matrix / np.trace(matrix)


@pytest.mark.parametrize("is_singlet", [False, True])
@pytest.mark.parametrize("step", [move, partial(move, enlarge=SlicedCorner), c4v.move])
def test_a_move_leaves_its_input_untouched(step, is_singlet, device):
    state = ising(0.3, device, symmetric=step is c4v.move)
    environment, _ = converge_environment(UnitCell.of(Grid.of(state), is_singlet), 4, sweeps=3)
    before = contents(environment)
    first, second = step(environment, 6), step(environment, 6)
    assert contents(environment) == before
    assert contents(first) == contents(second) != before
    assert (environment.chi, first.chi) == (4, 6)
    with pytest.raises(FrozenInstanceError):
        environment.chi = 6


def test_given_projectors_apply_to_any_environment(device):
    environment, _ = converge_environment(ising(0.3, device), 6, sweeps=4)
    projectors = [make_projectors(environment, cell, 6) for cell in environment.cell.tensors]
    moved, absorbed = move(environment, 6), absorb(environment, projectors)
    flipped = replace(environment, corners={at: -c for at, c in environment.corners.items()})
    other = absorb(flipped, projectors)
    for at, corner in moved.corners.items():
        assert absorbed.corners[at].allclose(corner, 1e-8)
        assert other.corners[at].allclose(-corner, 1e-8)
        assert absorbed.edges[at].allclose(moved.edges[at], 1e-12)


@pytest.mark.parametrize("symmetric", [False, True])
def test_an_environment_is_carried_to_a_nearby_state(symmetric, device):
    earlier, converged = converge_environment(ising(0.3, device, symmetric), 8)
    state = ising(0.300001, device, symmetric)
    expected, _ = converge_environment(state, 8)
    assert converged
    assert not converge_environment(state, 8, sweeps=3, tolerance=1e-6)[1]
    assert converge_environment(state, 8, earlier, sweeps=3, tolerance=1e-6)[1]
    carried, converged = converge_environment(state, 8, earlier)
    assert converged
    assert largest_change(expected.bond_environments(), carried.bond_environments()) < 1e-6
    measured = tn.measure(state, tn.Model.ising(h=0), chi=8).density_matrices.sites[0]
    np.testing.assert_allclose(site_matrix(carried), measured, atol=1e-5)


def test_the_environment_of_another_kind_of_state_is_no_start(device):
    earlier, _ = converge_environment(ising(0.3, device), 4, sweeps=2)
    aklt = tn.PEPS.from_arrays(PAIR, aklt_arrays(PAIR), device=device)
    for state in (ising(0.3, device, symmetric=True), aklt):
        found, fresh = (converge_environment(state, 4, s, sweeps=2)[0] for s in (earlier, None))
        assert contents(found) == contents(fresh)
