import numpy as np
import pytest
from support import dense
from support.lines import (
    FAR_SKEW,
    HEISENBERG,
    SKEW,
    amplitudes,
    chain,
    entropy,
    generic,
    label,
    last,
    neel_state,
    values_on_sites,
)

import tnsp_gpu as tn
from tnsp_gpu.mps.measuring import measure
from tnsp_gpu.mps.tebd.update import Chain


@pytest.mark.parametrize("time", ["dt", "tau"])
@pytest.mark.parametrize(
    ("kind", "lattice", "model"),
    [
        (tn.MPS, chain(7), SKEW),
        (tn.MPS, chain(6), FAR_SKEW),
        (tn.MPS, chain(5, "periodic"), SKEW),
        (tn.PeriodicMPS, chain(4, "periodic"), FAR_SKEW),
        (tn.MPS, tn.Lattice("square", [2, 3]), FAR_SKEW),
        (tn.MPS, tn.Lattice.from_bonds([(3, 0), (1, 3)]), SKEW),
    ],
    ids=label,
)
def test_halving_the_step_quarters_the_error_of_the_amplitudes(kind, lattice, model, time, device):
    start = generic(lattice, 2, device, kind).normalised()
    exact = dense.evolved(amplitudes(start), lattice, model, 0.2j if time == "dt" else 0.2)
    errors = []
    for sweeps in (2, 4):
        end = last(tn.tebd(start, model, **{time: 0.2 / sweeps}, sweeps=sweeps, bond_dim=8))
        errors.append(np.linalg.norm(amplitudes(end.state) - exact) / np.linalg.norm(exact))
    assert errors[0] < 1e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("order", [1, 2])
def test_a_quench_on_ten_sites(order, device):
    start = neel_state(chain(10), device)
    exact = dense.evolved(amplitudes(start), chain(10), SKEW, 1j)
    errors = []
    for sweeps in (10, 20):
        run = tn.tebd(start, SKEW, dt=1 / sweeps, sweeps=sweeps, bond_dim=32, order=order)
        found = last(run).observables()
        errors.append(np.abs(np.subtract(found.Sy, values_on_sites(exact, "Sy"))).max())
    assert errors[0] / errors[1] == pytest.approx(2**order, rel=0.1)
    assert errors[1] < 0.05**order / 10
    assert found.entropy == pytest.approx(entropy(exact, range(5)), abs=0.05**order / 10)


def test_a_long_ring_stays_a_trace(device):
    lattice = chain(9, "periodic")
    start = generic(lattice, 1, device, tn.PeriodicMPS).normalised()
    end = last(tn.tebd(start, FAR_SKEW, dt=0.05, sweeps=2, bond_dim=12)).state
    exact = dense.evolved(dense.wave_function(start), lattice, FAR_SKEW, 0.1j)
    assert end.nodes[0].dim("left") > 1
    assert np.linalg.norm(amplitudes(end) / np.exp(start.log_scale) - exact) < 1e-4


def test_a_short_ring_stays_exact_once_signals_have_gone_around(device):
    start = neel_state(chain(2, "periodic"), device, tn.PeriodicMPS)
    end = last(tn.tebd(start, HEISENBERG, dt=0.3, sweeps=10, bond_dim=4))
    assert end.observables().Sz[0] == pytest.approx(np.cos(6) / 2)


@pytest.mark.parametrize(("cell", "model"), [(2, SKEW), (3, SKEW), (3, FAR_SKEW)])
def test_the_infinite_chain_evolves_as_the_middle_of_a_long_one(cell, model, device):
    vector = [0.6, 0.8j]
    start = tn.MPS.product(chain(cell, "infinite"), [vector] * cell, device=device)
    found = last(tn.tebd(start, model, dt=0.05, sweeps=6, bond_dim=12)).observables()
    psi = amplitudes(tn.MPS.product(chain(10, "periodic"), [vector] * 10))
    exact = dense.evolved(psi, chain(10, "periodic"), model, 0.3j)
    assert found.Sx == pytest.approx(values_on_sites(exact, "Sx")[:cell], abs=2e-5)
    assert found.energy is None


def test_the_infinite_ising_chain_converges(device):
    start = tn.MPS.product(chain(2, "infinite"), [[1, 0]] * 2, device=device)
    model = tn.Model.ising(h=0.5)
    sweeps = list(tn.tebd(start, model, tau=[0.1, 0.02], sweeps=500, bond_dim=6, tolerance=1e-6))
    assert sweeps[-1].converged
    assert not sweeps[0].converged
    assert len(sweeps) < 300
    momenta = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    found = measure(sweeps[-1].state, model)
    assert found.energy_per_site == pytest.approx(-np.abs(0.5 + np.exp(1j * momenta)).mean())
    assert found.expectation("Z") == pytest.approx([0.75**0.125] * 2, abs=1e-4)


def test_a_precessing_product_state_reports_its_change(device):
    start = tn.MPS.product(chain(3), [[1, 0]] * 3, device=device)
    sweep = last(tn.tebd(start, tn.Model([tn.Term("Sx")]), dt=0.1, sweeps=3, bond_dim=4))
    assert sweep.state.bond_dim == 1
    assert sweep.change > 0.04
    assert sweep.observables().Sz == pytest.approx([np.cos(0.3) / 2] * 3)


@pytest.mark.parametrize("kind", [tn.MPS, tn.PurifiedMPS])
@pytest.mark.parametrize("lattice", [chain(4), chain(5), chain(4, "periodic")], ids=label)
def test_the_series_agrees_with_a_measurement(kind, lattice, device):
    start = generic(lattice, 2, device, kind)
    for sweep in tn.tebd(start, SKEW, dt=[0.1, -0.3], sweeps=1, bond_dim=16):
        quick, full = sweep.observables(), measure(sweep.state, SKEW)
        assert quick.energy == pytest.approx(full.energy)
        assert quick.entropy == pytest.approx(full.entropy[1])
        for name in ("Sx", "Sy", "Sz"):
            assert getattr(quick, name) == pytest.approx(full.expectation(name))
    assert sweep.time == pytest.approx(-0.2)


@pytest.mark.parametrize(("dtype", "error"), [("complex128", 1e-11), ("complex64", 1e-4)])
def test_large_links_are_cut_where_the_svd_would_cut_them(dtype, error, device):
    """With no Hamiltonian, the one link that is too large gets the best approximation."""
    start = generic(chain(12), 40, device, dtype=dtype).normalised()
    u, s, v = np.linalg.svd(dense.wave_function(start).reshape(64, 64))
    sweep = last(tn.tebd(start, tn.Model([]), dt=1, sweeps=1, bond_dim=32))
    assert sweep.state.dtype == dtype
    best = u[:, :32] * s[:32] @ v[:32]
    found = amplitudes(sweep.state).reshape(64, 64) / np.exp(start.log_scale)
    assert np.linalg.norm(found - best) < error
    assert sweep.discarded == pytest.approx((s[32:] ** 2).sum(), rel=100 * error)
    assert sweep.total_discarded == pytest.approx(sweep.discarded, rel=100 * error)


def test_thermal_values_on_ten_sites(device):
    energies = np.linalg.eigvalsh(dense.hamiltonian(chain(10), HEISENBERG).toarray())
    weights = np.exp(-energies)
    exact = np.array([energies @ weights / weights.sum(), np.log(weights.sum())])
    start, errors = tn.PurifiedMPS.infinite_temperature(chain(10), device=device), []
    for tau in (0.25, 0.125):
        sweep = last(tn.thermal(start, HEISENBERG, beta=1, tau=tau, bond_dim=16))
        errors.append([sweep.observables().energy, sweep.log_partition] - exact)
    assert np.abs(errors[1]).max() < 1e-3
    assert errors[0] / errors[1] == pytest.approx([4, 4], rel=0.03)


@pytest.mark.parametrize("lattice", [chain(1), chain(4, "periodic")], ids=label)
def test_cooling_ends_at_beta_with_the_gibbs_state(lattice, device):
    start = tn.PurifiedMPS.infinite_temperature(lattice, device=device)
    sweeps = list(tn.thermal(start, FAR_SKEW, beta=0.5, tau=0.07, bond_dim=16))
    assert [sweep.beta for sweep in sweeps] == pytest.approx(np.arange(1, 9) / 16)
    energies, vectors = np.linalg.eigh(dense.hamiltonian(lattice, FAR_SKEW).toarray())
    weights, count = np.exp(-0.5 * energies), lattice.site_count
    assert sweeps[-1].free_energy_per_site == pytest.approx(
        -2 * np.log(weights.sum()) / count, 1e-5
    )
    found = measure(sweeps[-1].state, FAR_SKEW)
    mean = np.average(energies, weights=weights)
    assert found.variance == pytest.approx(
        np.average((energies - mean) ** 2, weights=weights), 1e-4
    )
    purified = (vectors * weights**0.5).reshape([2] * (2 * count))
    assert np.allclose(
        found.density_matrices.sites[0], dense.density_matrix(purified, [0]), atol=1e-5
    )


def test_cooling_in_two_parts_keeps_the_partition_function(device):
    start = tn.PurifiedMPS.infinite_temperature(chain(2), device=device)
    warm = last(tn.thermal(start, HEISENBERG, beta=0.5)).state
    sweep = last(tn.thermal(warm, HEISENBERG, beta=1.5))
    assert sweep.log_partition == pytest.approx(np.log(np.exp(1.5) + 3 * np.exp(-0.5)))
    with pytest.raises(ValueError, match="did not start at infinite temperature"):
        _ = sweep.free_energy_per_site


def test_the_free_energy_of_the_infinite_chain(device):
    start = tn.PurifiedMPS.infinite_temperature(chain(2, "infinite"), device=device)
    sweep = last(tn.thermal(start, tn.Model.ising(h=0.8), beta=1, bond_dim=12))
    modes = np.abs(0.8 + np.exp(2j * np.pi * np.arange(100) / 100))
    assert sweep.free_energy_per_site == pytest.approx(-np.log(2 * np.cosh(modes)).mean(), abs=1e-4)


@pytest.mark.parametrize(
    ("lattice", "model", "arguments", "message"),
    [
        (chain(4), SKEW, {}, "either tau"),
        (chain(4), SKEW, {"tau": 0.1, "order": 3}, "order is 1 or 2"),
        (chain(4), SKEW, {"dt": 0.1, "bond_dim": 0}, "bond_dim must be at least 1"),
        (chain(1, "infinite"), SKEW, {"tau": 0.1}, r"range 1.*size = \[2\]"),
        (chain(2, "infinite"), FAR_SKEW, {"tau": 0.1}, r"range 2.*size = \[4\]"),
        (tn.Lattice.from_bonds([(0, 1)]), FAR_SKEW, {"tau": 0.1}, "terms of range 2"),
    ],
)
def test_bad_input_is_refused_before_the_first_sweep(lattice, model, arguments, message):
    with pytest.raises(ValueError, match=message):
        tn.tebd(tn.MPS.random(lattice, 2), model, **arguments)


def test_bad_cooling_is_refused_before_the_first_sweep():
    with pytest.raises(ValueError, match="purified state"):
        tn.thermal(tn.MPS.random(chain(2), 2), SKEW, beta=1)
    start = tn.PurifiedMPS.infinite_temperature(chain(2))
    for beta, tau in ((0, 0.1), (np.inf, 0.1), (1, -0.1)):
        with pytest.raises(ValueError, match="finite and above 0"):
            tn.thermal(start, SKEW, beta=beta, tau=tau)


@pytest.mark.parametrize(("dt", "stays_warm"), [(0.02, True), (1.0, False)])
def test_a_warm_start_truncates_as_well_as_a_full_decomposition(
    dt, stays_warm, device, monkeypatch
):
    start = generic(chain(15), 34, device).normalised()
    exact = dense.evolved(amplitudes(start), start.lattice, SKEW, 2j * dt)

    def evolved():
        sweep = last(tn.tebd(start, SKEW, dt=dt, sweeps=2))
        return sweep, np.linalg.norm(amplitudes(sweep.state) - exact)

    warm, warm_error = evolved()
    monkeypatch.setattr(Chain, "_suits_warm_start", lambda *_: False)
    full, full_error = evolved()
    assert warm._chain.tries_warm == stays_warm
    assert warm_error == pytest.approx(full_error, rel=0.01)
    assert warm.total_discarded == pytest.approx(full.total_discarded, rel=0.01)
