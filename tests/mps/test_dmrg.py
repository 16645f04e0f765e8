import numpy as np
import pytest
from support import dense
from support.lines import FAR_SKEW, HEISENBERG, SKEW, chain, generic, label, last, neel_state

import tnsp_gpu as tn
from tnsp_gpu.mps.measuring import measure

heisenberg = tn.Model.heisenberg


@pytest.mark.parametrize(
    ("lattice", "model"),
    [
        (chain(1), SKEW),
        (chain(2), SKEW),
        (chain(8), SKEW),
        (chain(7, "periodic"), FAR_SKEW),
        (chain(8), heisenberg(J=0, J2=1)),
        (chain(4), heisenberg(spin=1)),
        (chain(8), heisenberg(J=1e-20)),
        (tn.Lattice("square", [2, 4]), heisenberg(J2=0.5, h=1.2)),
        (tn.Lattice("triangular", [3, 3], "periodic"), HEISENBERG),
        (tn.Lattice.from_bonds([(0, 3), (4, 1), (3, 4)]), SKEW),
    ],
    ids=label,
)
def test_a_polarised_start_reaches_the_ground_state(lattice, model, device):
    start = tn.MPS.product(
        lattice, [np.eye(model.dimension)[0]] * lattice.site_count, device=device
    )
    sweep = last(tn.dmrg(start, model, bond_dim=16))
    assert sweep.converged
    assert sweep.energy == pytest.approx(dense.ground_energy(lattice, model), rel=1e-9, abs=0)
    assert np.linalg.norm(dense.wave_function(sweep.state)) == pytest.approx(1)


def test_a_ladder_is_as_easy_lying_as_standing(device):
    lying, standing = (
        last(tn.dmrg(neel_state(tn.Lattice("square", size), device), HEISENBERG, bond_dim=12))
        for size in ([2, 6], [6, 2])
    )
    assert lying.energy == pytest.approx(standing.energy, abs=1e-5)


def test_the_exact_state_of_another_sector_is_left(device):
    singlet = last(tn.dmrg(neel_state(chain(8), device), HEISENBERG, bond_dim=16)).state
    model = heisenberg(h=1.2)
    sweep = last(tn.dmrg(singlet, model))
    assert sweep.energy == pytest.approx(dense.ground_energy(chain(8), model), abs=1e-8)
    assert sum(measure(sweep.state, model).expectation("Sz")) == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("kind", [tn.MPS, tn.PeriodicMPS])
def test_a_ground_state_that_is_a_product_comes_out_exactly(kind, device):
    start = neel_state(chain(6, "periodic"), device, kind)
    sweep = last(tn.dmrg(start, heisenberg(h=3), bond_dim=4))
    assert sweep.converged
    assert sweep.energy == pytest.approx(-7.5, abs=1e-11)


def test_a_domain_wall_does_not_survive(device):
    start = tn.MPS.product(chain(20), [[1, 0]] * 10 + [[0, 1]] * 10, device=device)
    assert last(tn.dmrg(start, tn.Model.ising(h=0), bond_dim=2)).energy == pytest.approx(-19)


@pytest.mark.parametrize(("kind", "boundary"), [(tn.MPS, "open"), (tn.PeriodicMPS, "periodic")])
def test_each_record_has_the_energy_of_its_state(kind, boundary, device):
    start = generic(chain(6, boundary), 5, device, kind)
    sweeps = list(tn.dmrg(start, SKEW, bond_dim=[2, 3, 1], sweeps=1))
    assert [sweep.bond_dim for sweep in sweeps] == [2, 3, 1]
    assert not sweeps[-1].converged
    for sweep in sweeps:
        energy = dense.energy(dense.wave_function(sweep.state), start.lattice, SKEW)
        assert sweep.energy == pytest.approx(energy, abs=1e-9)
        assert sweep.energy_per_site == pytest.approx(energy / 6, abs=1e-9)


def test_large_tensors_lose_nothing_to_the_single_precision_steps(device):
    sweep = last(tn.dmrg(neel_state(chain(12), device), SKEW, bond_dim=64, sweeps=3))
    energy = dense.energy(dense.wave_function(sweep.state), chain(12), SKEW)
    assert sweep.energy == pytest.approx(energy, abs=1e-12)
    assert sweep.energy == pytest.approx(dense.ground_energy(chain(12), SKEW), abs=1e-9)


def test_tolerance_sweeps_and_seed_matter(device):
    def energies(sweeps=9, tolerance=None, seed=0):
        start = neel_state(chain(10), device)
        run = tn.dmrg(start, HEISENBERG, bond_dim=4, sweeps=sweeps, tolerance=tolerance, seed=seed)
        return [sweep.energy for sweep in run]

    assert len(energies(tolerance=1e-2)) < len(energies(tolerance=1e-9))
    assert energies(sweeps=1) == energies(sweeps=1) != energies(sweeps=1, seed=1)


def test_few_sweeps_still_fill_the_links(device):
    start = neel_state(chain(12), device)
    assert last(tn.dmrg(start, HEISENBERG, bond_dim=32, sweeps=1)).bond_dim == 32


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("kind", [tn.MPS, tn.PeriodicMPS])
def test_single_precision_is_kept(kind, dtype, device):
    start = neel_state(chain(4, "periodic"), device, kind, dtype)
    sweep = last(tn.dmrg(start, HEISENBERG, bond_dim=4))
    assert sweep.converged
    assert sweep.state.dtype == dtype
    assert sweep.energy == pytest.approx(-2, abs=1e-5)


def test_a_periodic_mps_copes_with_a_singular_norm_matrix(device):
    """Its tensors have more elements than the ring has states."""
    lattice = chain(5, "periodic")
    sweep = last(tn.dmrg(neel_state(lattice, device, tn.PeriodicMPS), FAR_SKEW, bond_dim=6))
    assert isinstance(sweep.state, tn.PeriodicMPS)
    assert sweep.converged
    assert sweep.energy == pytest.approx(dense.ground_energy(lattice, FAR_SKEW), abs=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bond_dim": []}, "at least one value"),
        ({"bond_dim": [4, 0]}, "bond_dim must be at least 1"),
        ({"sweeps": 0}, "sweeps must be at least 1"),
        ({"tolerance": float("nan")}, "tolerance must be above 0"),
        ({"seed": -1}, "seed must be at least 0"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_sweep(arguments, message):
    with pytest.raises(ValueError, match=message):
        tn.dmrg(tn.MPS.random(chain(4), 2), HEISENBERG, **arguments)


def test_what_dmrg_cannot_do_is_named():
    with pytest.raises(ValueError, match="use tebd"):
        tn.dmrg(tn.MPS.random(chain(2, "infinite"), 2), HEISENBERG)
    with pytest.raises(ValueError, match="purified"):
        tn.dmrg(tn.PurifiedMPS.infinite_temperature(chain(2)), HEISENBERG)
    with pytest.raises(ValueError, match=r"terms of range 2.*own second neighbour"):
        tn.dmrg(tn.MPS.random(chain(2, "periodic"), 2), FAR_SKEW)
    with pytest.raises(TypeError, match="not PEPS"):
        tn.dmrg(tn.PEPS.random(chain(2), 2), HEISENBERG)
    with pytest.raises(ValueError, match="not Hermitian in its terms 1 Sp Sm"):
        tn.dmrg(tn.MPS.random(chain(2), 2), tn.Model([tn.Term(("Sp", "Sm"))]))
