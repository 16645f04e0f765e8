import numpy as np
import pytest
from support import dense
from support.infinite import CRITICAL_BETA, aklt_arrays, ising_array
from support.states import last_sweep

import tnsp_gpu as tn
from tnsp_gpu.physics.product_states import neel

MODEL = tn.Model.heisenberg()
SITE = tn.Lattice("square", [1, 1], "infinite")


def cooled(lattice, bond_dim, device):
    start = tn.PEPS.product(lattice, neel(lattice, 0.5), device=device)
    return last_sweep(start, MODEL, tau=0.1, sweeps=20, bond_dim=bond_dim).state


def test_a_boundary_has_a_caution_where_its_energy_is_off(device):
    state = cooled(tn.Lattice("square", [4, 4]), 3, device)
    exact = dense.energy(dense.wave_function(state), state.lattice, MODEL)
    coarse, fine = (tn.measure(state, MODEL, contraction="boundary_mps", chi=n) for n in (1, 12))
    assert abs(coarse.energy / exact - 1) > 0.01 > 100 * abs(fine.energy / exact - 1)
    assert ["chi = 1 is too small" in caution for caution in coarse.cautions] == [True]
    assert fine.cautions == ()


def test_ctmrg_has_a_caution_where_its_energy_is_off(device):
    state = cooled(tn.Lattice("square", [2, 2], "infinite"), 2, device)
    coarse, fine = (tn.measure(state, MODEL, chi=chi) for chi in (1, 16))
    assert abs(coarse.energy_per_site / fine.energy_per_site - 1) > 0.005
    assert ["chi = 1 is too small" in caution for caution in coarse.cautions] == [True]
    assert fine.cautions == ()


def test_running_out_of_sweeps_has_a_caution(device):
    state = tn.PEPS.from_arrays(SITE, [ising_array(CRITICAL_BETA)], device=device)
    [caution] = tn.measure(state, MODEL, chi=12, sweeps=6).cautions
    assert "after 6 sweeps; raise sweeps" in caution


def test_a_moment_across_the_axis_of_symmetry_has_a_caution(device):
    """This deformed AKLT state is critical, and has no order in the plane."""
    [array] = aklt_arrays(SITE)
    state = tn.PEPS.from_arrays(SITE, [array * [0.2, 0.6, 1, 0.6, 0.2]], device=device)
    found = tn.measure(state, tn.Model.heisenberg(spin=2), chi=6, sweeps=40)
    assert abs(found.expectation("Sx")[0]) > 2e-4
    assert any("symmetric about z" in caution for caution in found.cautions)


@pytest.mark.parametrize("contraction", ["exact", "boundary_mps", "local"])
def test_a_product_state_has_none(contraction, device):
    state = tn.PEPS.product(tn.Lattice("square", [2, 3]), np.ones((6, 2)), device=device)
    assert tn.measure(state, MODEL, contraction=contraction).cautions == ()
