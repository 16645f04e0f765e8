import numpy as np
import pytest
from support.infinite import aklt_arrays, ising_array, moment, regauged, rvb_arrays

import tnsp_gpu as tn
from tnsp_gpu.peps.environments import ctmrg
from tnsp_gpu.peps.environments.request import Request
from tnsp_gpu.peps.spin_symmetry import as_singlet

SITE, CELL = (tn.Lattice("square", [n, n], "infinite") for n in (1, 2))
J1_J2 = tn.Model.heisenberg(J2=0.5)
RVB_ENERGY = -0.47684229  # at χ = 16, from TestRVB of peps-torch


def rvb(device, long_bonds=0.0):
    a, b = rvb_arrays(long_bonds)
    return tn.PEPS.from_arrays(CELL, [a, b, b, a], device=device)


@pytest.mark.parametrize("distance", [0, 2])
def test_the_rvb_state_has_its_published_energy_and_no_moment(distance, device):
    found = tn.measure(rvb(device), J1_J2, chi=16, distance=distance)
    assert found.energy_per_site == pytest.approx(RVB_ENERGY, abs=1e-8)
    assert moment(found) < 1e-10
    assert (found.converged, found.cautions) == (True, ())


@pytest.mark.validate
def test_the_rvb_state_has_the_same_energy_in_any_gauge(device):
    a, b = rvb_arrays()
    state = tn.PEPS.from_arrays(CELL, regauged(CELL, [a, b, b, a], 0), device=device)
    found = tn.measure(state, J1_J2, chi=16)
    assert found.energy_per_site == pytest.approx(RVB_ENERGY, abs=1e-8)
    assert moment(found) < 1e-10


@pytest.mark.parametrize(("long_bonds", "chi"), [(0, 8), (0, 17), (0.3, 12)])
def test_other_rvb_states_and_chi_give_no_moment(long_bonds, chi, device):
    found = tn.measure(rvb(device, long_bonds), tn.Model.heisenberg(), chi=chi)
    assert found.converged
    assert moment(found) < 1e-10


@pytest.mark.parametrize(("kind", "chi", "seed"), [("square", 10, 0), ("honeycomb", 7, 1)])
def test_an_aklt_state_in_any_gauge_has_no_moment_and_no_bond_of_largest_spin(
    kind, chi, seed, device
):
    lattice = tn.Lattice(kind, [1, 1], "infinite")
    arrays = regauged(lattice, aklt_arrays(lattice), seed)
    model = tn.Model.heisenberg(J2=0.1, spin=len(lattice.ends[0]) / 2)
    found = tn.measure(tn.PEPS.from_arrays(lattice, arrays, device=device), model, chi=chi)
    assert moment(found) < 1e-10
    assert (found.converged, found.cautions) == (True, ())
    # Two spins that point up together have the largest total.
    np.testing.assert_allclose(found.density_matrices.pairs[1][:, 0, 0], 0, atol=1e-12)
    strips = tn.measure(
        tn.PEPS.from_arrays(lattice, arrays), tn.Model.heisenberg(spin=model.spin), chi=chi
    )
    np.testing.assert_allclose(
        found.density_matrices.pairs[1], strips.density_matrices.pairs[1], atol=1e-3
    )


def test_a_singlet_that_chi_leaves_a_moment_says_so(device):
    """So small an environment orders, as the mean field does."""
    found = tn.measure(rvb(device), J1_J2, chi=4)
    assert moment(found) > 1e-3
    assert any("is a singlet" in caution for caution in found.cautions)


def test_states_with_an_axis_are_no_singlets(device):
    cat = np.zeros((2,) * 5)
    cat[(0,) * 5] = cat[(1,) * 5] = 1
    [aklt] = aklt_arrays(SITE)
    for array in (cat, ising_array(0.5), aklt * [3, 1, 1, 1, 3], aklt * [1.01, 1, 1, 1, 1]):
        for arrays in ([array], regauged(SITE, [array], 0)):
            assert as_singlet(tn.PEPS.from_arrays(SITE, arrays, device=device)) is None


def test_a_singlet_resumes_as_one(device):
    state, request = rvb(device), Request((1,), 0, (8,), 12, 1e-9, 10**9)
    *sweeps, whole = ctmrg.contractions(state, request)
    *_, resumed = ctmrg.contractions(state, request, sweeps[2].snapshot())
    np.testing.assert_allclose(
        resumed.density_matrices.pairs[1], whole.density_matrices.pairs[1], atol=1e-12
    )
