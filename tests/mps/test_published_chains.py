"""The values of docs/accuracy.md."""

import numpy as np
import pytest
from support import dense
from support.lines import HEISENBERG, amplitudes, chain, label, last, neel_state, values_on_sites

import tnsp_gpu as tn
from tnsp_gpu.mps.measuring import measure

pytestmark = pytest.mark.validate

RING = chain(20, "periodic")


@pytest.mark.parametrize(
    ("lattice", "model", "bond_dim", "energy", "error"),
    [
        (chain(100), HEISENBERG, 128, -44.127739893, 1e-8),
        (chain(100), tn.Model.ising(h=1), 64, -126.961876739681, 1e-8),
        (RING, HEISENBERG, 256, -8.9043865299, 1e-7),
        (tn.Lattice("square", [4, 4]), HEISENBERG, 256, 16 * -0.574325442, 1e-7),
        (tn.Lattice("square", [4, 4]), tn.Model.heisenberg(J2=0.5), 256, 16 * -0.469097309, 1e-7),
    ],
    ids=label,
)
def test_dmrg(lattice, model, bond_dim, energy, error, device):
    sweep = last(tn.dmrg(neel_state(lattice, device), model, bond_dim=bond_dim))
    found = measure(sweep.state, model).energy
    print(f"{found:.10f}, {found - energy:.1e} above")
    assert sweep.converged
    assert found == pytest.approx(energy, abs=error)


def test_the_periodic_mps(device):
    sweep = last(tn.dmrg(neel_state(RING, device, tn.PeriodicMPS), HEISENBERG, bond_dim=16))
    found = measure(sweep.state, HEISENBERG).energy
    print(f"{found:.10f}")
    assert sweep.converged
    assert found == pytest.approx(-8.9043865299, rel=1e-4)


def test_the_infinite_chain(device):
    start = neel_state(chain(2, "infinite"), device)
    sweep = last(tn.tebd(start, HEISENBERG, tau=[0.2, 0.05], sweeps=300, bond_dim=32))
    found = measure(sweep.state, HEISENBERG).energy_per_site
    print(f"{found:.10f}")
    assert found == pytest.approx(0.25 - np.log(2), abs=1e-4)


@pytest.mark.parametrize("field", [0.05, 0.3, 0.71, 0.99])
def test_a_long_chain_in_a_field_finds_its_sector(field, device):
    modes = np.cos(np.pi * np.arange(1, 51) / 51) - field  # of free fermions
    model = tn.Model.heisenberg(delta=0, h=field)
    sweep = last(tn.dmrg(neel_state(chain(50), device), model, bond_dim=48))
    assert sweep.energy == pytest.approx(modes[modes < 0].sum() + 25 * field, abs=1e-5)


@pytest.mark.parametrize(
    ("lattice", "model"),
    [
        (chain(16), tn.Model.ising(h=0.5)),
        (chain(16), tn.Model.heisenberg(J=-1)),
        (chain(16), tn.Model.heisenberg(J2=0.8, h=0.7)),
        (chain(13, "periodic"), tn.Model.ising(J=-1, h=0.3)),
        (tn.Lattice("triangular", [3, 4], "periodic"), tn.Model.heisenberg(delta=3)),
        (tn.Lattice("kagome", [2, 2], "periodic"), HEISENBERG),
    ],
    ids=label,
)
def test_nearly_degenerate_and_frustrated_models(lattice, model, device):
    sweep = last(tn.dmrg(neel_state(lattice, device), model, bond_dim=128))
    assert sweep.energy == pytest.approx(dense.ground_energy(lattice, model), abs=1e-7)


def test_real_time_and_cooling_on_ten_sites(device):
    lattice = chain(10)
    start = neel_state(lattice, device)
    hot = tn.PurifiedMPS.infinite_temperature(lattice, device=device)
    spins = values_on_sites(dense.evolved(amplitudes(start), lattice, HEISENBERG, 2j), "Sz")
    levels = np.linalg.eigvalsh(dense.hamiltonian(lattice, HEISENBERG).toarray())
    weights, errors = np.exp(-2 * levels), []
    for n in (10, 20, 40):
        late = last(tn.tebd(start, HEISENBERG, dt=1 / n, sweeps=2 * n, bond_dim=32))
        cold = last(tn.thermal(hot, HEISENBERG, beta=2, tau=2 / n, bond_dim=48))
        errors.append(
            [
                np.abs(np.subtract(late.observables().Sz, spins)).max(),
                np.average(levels, weights=weights) - cold.observables().energy,
                cold.log_partition - np.log(weights.sum()),
            ]
        )
    print(np.array(errors))
    assert np.abs(errors[-1]).max() < 2e-4
    assert np.allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.02)
