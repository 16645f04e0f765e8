from collections import deque
from dataclasses import replace

import numpy as np
import pytest
from support import dense
from support.memory import long_case, peaks_with_and_without_the_kernel
from support.sampling import conserving_model, projected
from support.states import generic_model, generic_state, last_sweep

import tnsp_gpu as tn
from tnsp_gpu.backend import limit_threads
from tnsp_gpu.backend.ranks import ALONE
from tnsp_gpu.peps.sampling import budget
from tnsp_gpu.peps.sampling.cautions import mixing_cautions
from tnsp_gpu.peps.sampling.monte_carlo import monte_carlo, plan_monte_carlo
from tnsp_gpu.peps.sampling.statistics import RunningSums, mean_and_error
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.physics import product_states

HEISENBERG = tn.Model.heisenberg()


def sampled(state, model, **options):
    return tn.measure(state, model, contraction="monte_carlo", **options)


def cooled(size, bond_dim, device):
    lattice = tn.Lattice("square", size)
    start = tn.PEPS.product(lattice, product_states.neel(lattice, 0.5), device=device)
    return last_sweep(start, HEISENBERG, tau=0.1, sweeps=15, bond_dim=bond_dim).state


@pytest.mark.parametrize(
    ("size", "model", "sector"),
    [
        ([2, 3], generic_model(second_neighbours=True), None),
        ([2, 3], conserving_model(second_neighbours=True), 1),
        ([1, 3], conserving_model(spin=1), -1),
    ],
    ids=["flips", "exchanges", "spin 1"],
)
def test_samples_agree_with_the_dense_state(size, model, sector, device):
    state = generic_state(tn.Lattice("square", size), 2, device, d=model.dimension)
    psi = projected(state, sector)
    found = sampled(state, model, samples=2048, sector=sector, distance=2)
    assert (found.sector, found.samples, found.converged) == (sector, 2048, True)
    assert 0.1 < found.acceptance < 0.9
    assert found.cautions == ()
    expected = dense.energy(psi, state.lattice, model) / state.lattice.site_count
    assert abs(found.energy_per_site - expected) < 4 * found.energy_error < 0.05

    origin, *_ = line = state.lattice.line(2)
    for name in ("Sx", "Sy", "Sz"):
        spin = dense.spin_matrix(name, model.spin)
        values = [np.trace(dense.density_matrix(psi, [n]) @ spin) for n in range(psi.ndim)]
        errors = np.array(found.expectation_error(name))
        assert all(np.abs(np.subtract(found.expectation(name), values)) <= 5 * errors + 1e-12)
        matrices = [dense.density_matrix(psi, [origin.first, pair.second]) for pair in line]
        values = [np.trace(matrix @ np.kron(spin, spin)) for matrix in matrices]
        errors = np.array(found.correlation_error(name, name))
        assert all(np.abs(np.subtract(found.correlation(name, name), values)) < 5 * errors)


@pytest.mark.validate
@pytest.mark.parametrize(("size", "bond_dim"), [([3, 3], 3), ([4, 4], 3)])
def test_the_scatter_over_seeds_matches_the_error_bar(size, bond_dim, device):
    state = cooled(size, bond_dim, device)
    runs = [sampled(state, HEISENBERG, samples=2048, seed=seed) for seed in range(20)]
    exact = dense.energy(projected(state, runs[0].sector), state.lattice, HEISENBERG)
    misses = np.array([run.energy_per_site for run in runs]) - exact / state.lattice.site_count
    error = np.sqrt(np.mean([run.energy_error**2 for run in runs]))
    print(f"\n{size}: miss {misses.mean():.1e}, scatter {misses.std(ddof=1):.1e}, bar {error:.1e}")
    assert abs(misses.mean()) < 3 * error / np.sqrt(20)
    assert 0.6 < misses.std(ddof=1) / error < 1.45  # the 1% tails of 19 degrees of freedom


def test_the_two_orientations_of_an_ordered_state_get_their_weights(device):
    """A sum of two product states that hardly overlap, with no local move between them."""
    up, down = np.array([1, 0.15]), np.array([0.15, 1])
    inner = np.einsum("ab,ap->abp", np.eye(2), [up, down])[:, None, :, None]
    ends = inner[0] + 0.6 * inner[1], inner.sum(2)
    arrays = [ends[0][None], *[inner] * 8, ends[1][:, :, None]]
    state = tn.PEPS.from_arrays(tn.Lattice("square", [1, 10]), arrays, device=device)
    found = sampled(state, tn.Model.ising(h=0.5), samples=2048)
    expected = dense.density_matrix(dense.wave_function(state), [4])[0, 0] - 0.5
    assert abs(found.expectation("Sz")[4] - expected) < 4 * found.expectation_error("Sz")[4] < 0.07


def test_chains_that_seldom_move_are_not_trusted(device):
    state = tn.PEPS.product(tn.Lattice("square", [2, 2]), [[1, 0.1]] * 4, device=device)
    found = sampled(state, tn.Model.ising(h=1), samples=1024)
    assert 0.1 * found.chains < found.stuck_chains < 0.6 * found.chains
    assert not found.converged
    assert ["chains hardly move" in caution for caution in found.cautions] == [True]


def test_too_few_moves_have_a_caution_though_no_chain_is_stuck(device):
    state = tn.PEPS.product(tn.Lattice("square", [4, 4]), [[1, 0.07]] * 16, device=device)
    found = sampled(state, tn.Model.ising(h=1), samples=256)
    assert found.stuck_chains < 0.1 * found.chains
    assert ["accepted only" in caution for caution in found.cautions] == [True]


@pytest.mark.parametrize(("rise", "spread", "sign"), [(1, 0, "drifts"), (0, 1, "remember")])
def test_a_drift_and_a_long_memory_have_cautions(rise, spread, sign):
    chains, half, generator = 64, 20, np.random.default_rng(0)
    energies = 0.1 * generator.normal(size=(2, half, chains)) + spread * generator.normal(
        size=chains
    )
    energies[1] += rise
    sums = RunningSums.empty(chains, 1, 2)._replace(
        counts=np.full((2, chains), half),
        energies=energies.sum(1),
        squares=(energies**2).sum((0, 1)),
    )
    memory = sums.autocorrelation_time()
    [caution] = mixing_cautions(
        sums, stuck=0, acceptance=0.3, correlation_time=memory, bonds=4, warm_up=10
    )
    assert sign in caution


def test_the_error_bar_allows_for_a_long_memory():
    chains, length = 4000, 10
    never_changing = np.random.default_rng(0).standard_normal(chains)
    _, error = mean_and_error(length * never_changing, np.full(chains, length))
    assert error == pytest.approx(chains**-0.5, rel=0.05)


def test_a_seed_fixes_the_result_whatever_the_batches_and_threads(device, monkeypatch):
    state = generic_state(tn.Lattice("square", [2, 2]), 2, device)
    first, other = (sampled(state, generic_model(), samples=64, seed=seed) for seed in (1, 2))
    monkeypatch.setattr(budget, "_SHARED_BYTES", 1)
    with limit_threads(3):
        again = sampled(state, generic_model(), samples=64, seed=1)
    assert again.energy == pytest.approx(first.energy, abs=1e-12)
    assert abs(other.energy - first.energy) > 1e-6


def test_the_batch_follows_the_memory():
    shape = StateShape.uniform("peps", tn.Lattice("square", [8, 8]), 4, 2, np.dtype(float))
    plans = [
        budget.plan_sampling(
            shape, 8, 1024, 112, budget.Resources(memory, 1 << 28, 2, 1), budget.ExtraMemory(), ""
        )
        for memory in (10**7, 10**8, 10**10)
    ]
    assert plans[0].batch_size < plans[1].batch_size < plans[2].batch_size == 512
    assert plans[0].cost.peak_bytes <= 10**7


@pytest.mark.parametrize(
    ("size", "bond_dim", "model"),
    [
        ([3, 3], 4, HEISENBERG),
        long_case([4, 5], 3, tn.Model.heisenberg(J2=0.5)),
        long_case([8, 8], 2, HEISENBERG),
        long_case([3, 30], 4, HEISENBERG),
        long_case([4, 4], 3, tn.Model.heisenberg(J2=0.5, spin=1.5)),
    ],
)
def test_the_planned_memory_bounds_the_peak(size, bond_dim, model):
    state = tn.PEPS.random(tn.Lattice("square", size), bond_dim, phys_dim=model.dimension, seed=0)
    resources = budget.Resources(10**9, 1 << 22, 1, 1)
    options = {"samples": 4096, "chis": (), "distance": 0, "sector": None, "seed": (0,)}
    plan = plan_monte_carlo(StateShape.of(state), model, resources, **options)
    short = plan._replace(warm_up=1, sweeps=2)
    peaks = peaks_with_and_without_the_kernel(
        lambda: deque(monte_carlo(state, model, short, ALONE), maxlen=1)
    )
    assert max(peaks) <= plan.cost.peak_bytes <= 1.5 * max(peaks) + 1_500_000


def test_the_default_sector_is_the_likeliest(device):
    lattice = tn.Lattice("square", [2, 2])
    tilted = tn.PEPS.product(lattice, [[0.85, 0.5]] * 4, device=device)
    assert sampled(tilted, tn.Model.heisenberg(h=1), samples=64).sector == 1
    assert sampled(cooled([1, 3], 2, device), HEISENBERG, samples=64).sector == 0.5


def test_chains_that_never_move_are_reported(device):
    with pytest.raises(tn.SamplingError, match="none of the 32 chains ever moved"):
        sampled(cooled([2, 2], 1, device), HEISENBERG, samples=64)


def test_a_sector_without_amplitude_is_reported(device):
    spins = [[1, 0], [0, 1], [0, 1], [1, 0]]
    neel = tn.PEPS.product(tn.Lattice("square", [2, 2]), spins, device=device)
    with pytest.raises(tn.SamplingError, match=r"total Sz = 1.*choose another sector"):
        sampled(neel, HEISENBERG, samples=64, sector=1)


def test_a_sector_that_a_simple_update_left_empty_is_reported(device):
    with pytest.raises(tn.SamplingError, match=r"total Sz = 1.*choose another sector"):
        sampled(cooled([2, 2], 1, device), HEISENBERG, samples=64, sector=1)


@pytest.mark.parametrize(("dtype", "noise"), [("float64", 3e-15), ("float32", 1e-7)])
def test_rounding_errors_are_no_amplitude(dtype, noise, device):
    spins = [[1, noise], [-noise, 1], [noise, 1], [1, noise]]
    neel = tn.PEPS.product(tn.Lattice("square", [2, 2]), spins, device=device).astype(dtype)
    with pytest.raises(tn.SamplingError, match=r"total Sz = 1.*choose another sector"):
        sampled(neel, HEISENBERG, samples=64, sector=1)
    with pytest.raises(tn.SamplingError, match=r"total Sz = 1.*choose another sector"):
        list(tn.gradient(neel, HEISENBERG, sweeps=1, samples=64, sector=1))


def test_a_small_amplitude_is_still_sampled(device):
    """With one spin down, equal tilted spins give the uniform magnon: 1/4 on each bond."""
    state = tn.PEPS.product(tn.Lattice("square", [2, 2]), [[1, 1e-9]] * 4, device=device)
    assert sampled(state, HEISENBERG, samples=64, sector=1).energy == pytest.approx(1)


def test_a_chi_that_spoils_the_amplitudes_is_reported(device):
    state = generic_state(tn.Lattice("square", [3, 4]), 2, device)
    found = sampled(state, generic_model(), samples=64, chi=2)
    assert not found.converged
    assert ["raise chi" in caution for caution in found.cautions] == [True]


@pytest.mark.parametrize(
    ("lattice", "model", "options", "message"),
    [
        (("square", [2, 2], "periodic"), HEISENBERG, {}, 'boundary = "open"'),
        (("triangular", [2, 2]), HEISENBERG, {}, 'kind = "square"'),
        (("square", [1, 1]), HEISENBERG, {}, "two sites"),
        (("square", [2, 2]), HEISENBERG, {"sector": 0.5}, "from -2 to 2 in steps of 1"),
        (("square", [2, 2]), generic_model(), {"sector": 0}, "does not conserve Sz"),
        (("square", [2, 2]), HEISENBERG, {"samples": 0}, "at least 1"),
    ],
)
def test_what_sampling_cannot_serve_is_refused(lattice, model, options, message):
    with pytest.raises(ValueError, match=message):
        sampled(generic_state(tn.Lattice(*lattice), 2, "cpu"), model, **options)


def test_a_projected_state_keeps_its_sector(device):
    state = replace(generic_state(tn.Lattice("square", [2, 2]), 2, device), sector=-1.0)
    assert sampled(state, HEISENBERG, samples=64).sector == -1
    with pytest.raises(ValueError, match="projected on total Sz = -1"):
        sampled(state, HEISENBERG, sector=0)
