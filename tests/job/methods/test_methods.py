"""The methods besides the simple update, as steps of a job."""

import numpy as np
import pytest
from scipy.linalg import expm
from support import dense
from support.jobs import small_job
from support.sampling import projected

import tnsp_gpu as tn
from tnsp_gpu.job.running.options import Options
from tnsp_gpu.job.running.runner import planned

CHAIN = {"kind": "chain", "size": [6]}
MODEL = tn.Model.heisenberg(1.5)
UPDATE = {"method": "simple_update", "tau": 0.1, "sweeps": 5}
MEASURE = {"method": "measure"}
SAMPLE = MEASURE | {"contraction": "monte_carlo", "samples": 512}
GRADIENT = {"method": "gradient", "sweeps": 2, "samples": 32}


@pytest.mark.parametrize(
    ("lattice", "ansatz"),
    [(CHAIN, None), ({}, "mps"), (CHAIN | {"boundary": "periodic"}, "periodic_mps")],
)
def test_three_tables_alone_give_the_ground_state_of_an_mps(lattice, ansatz, device):
    job = small_job(lattice=lattice, state={"bond_dim": 8, "ansatz": ansatz}, step=None)
    result = tn.run(job, device=device)
    exact = dense.ground_energy(tn.Lattice(**job["lattice"]), MODEL)
    assert [step["energy"] for step in result["steps"]] == pytest.approx([exact] * 2, abs=1e-7)
    assert result["converged"]
    assert abs(result["variance"]) < 1e-6


@pytest.mark.parametrize("method", ["tebd", "simple_update"])
def test_real_time_on_a_chain_records_a_series(method, device):
    step = {"method": method, "dt": 0.02, "sweeps": 10}
    job = small_job(lattice=CHAIN, state={"bond_dim": 8, "init": "neel"}, step=[step])
    result = tn.run(job, device=device)
    psi = np.zeros((2,) * 6)
    psi[0, 1, 0, 1, 0, 1] = 1
    for row in result["steps"][0]["history"]:
        now = dense.evolved(psi, tn.Lattice(**CHAIN), MODEL, 1j * row["time"])
        expected = [dense.density_matrix(now, [site])[0, 0].real - 0.5 for site in range(6)]
        np.testing.assert_allclose(row["observables"]["Sz"], expected, atol=2e-5)
    assert row["time"] == pytest.approx(0.2)
    np.testing.assert_allclose(result["observables"]["Sz"], expected, atol=2e-5)


def test_each_thermal_step_reaches_its_own_temperature(tmp_path, device):
    steps = [{"method": "thermal", "beta": beta} for beta in (0.2, 0.5)]
    job = small_job(lattice=CHAIN | {"size": [4]}, state={"bond_dim": 16}, step=[*steps, MEASURE])
    result = tn.run(job, tmp_path, device)
    h = dense.hamiltonian(tn.Lattice("chain", [4]), MODEL).toarray()
    for step, beta in zip(result["steps"], (0.2, 0.5, 0.5), strict=True):
        weights = expm(-beta * h)
        assert step["energy"] == pytest.approx(np.trace(weights @ h) / np.trace(weights), abs=1e-4)
    assert isinstance(tn.load(tmp_path / "state.h5"), tn.PurifiedMPS)


@pytest.mark.parametrize("step", [SAMPLE | {"distance": 1}, GRADIENT | {"bond_dim": 3}])
def test_sampling_leaves_a_sector_that_later_steps_honour(step, tmp_path, device):
    result = tn.run(small_job(step=[UPDATE, step, MEASURE]), tmp_path, device)
    state, sampled = tn.load(tmp_path / "state.h5"), result["steps"][1]
    assert (result["sector"], state.sector, result["contraction"]) == (0, 0, "exact")
    exact = dense.energy(projected(state, 0), state.lattice, MODEL) / 6
    assert result["energy_per_site"] == pytest.approx(exact, abs=1e-10)
    assert abs(sampled["energy_per_site"] - exact) < 4 * sampled["energy_error"]
    assert 0 < sampled["sampling"]["acceptance"] < 1


def test_auto_samples_a_projected_state_that_is_too_large_to_contract():
    job = small_job(lattice={"size": [12, 12]}, step=[UPDATE, MEASURE, GRADIENT, MEASURE])
    with planned(job, (), Options("cpu")) as plan:
        assert [step.contraction for step in plan.steps[1::2]] == ["boundary_mps", "monte_carlo"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step": [{"method": "dmrg"}]}, 'set ansatz = "mps"'),
        ({"step": [{"method": "tebd"}]}, "or use simple_update"),
        ({"lattice": CHAIN | {"boundary": "infinite"}, "step": [{"method": "dmrg"}]}, "use tebd"),
        ({"lattice": CHAIN, "state": {"ansatz": "periodic_mps"}}, "state.ansatz"),
        ({"lattice": CHAIN, "step": [MEASURE | {"contraction": "ctmrg"}]}, "contracted exactly"),
        (
            {"lattice": CHAIN | {"size": [1], "boundary": "infinite"}, "state": {"init": "neel"}},
            r"use size = \[2\]",
        ),
        ({"lattice": CHAIN, "step": [GRADIENT]}, "sampling needs a PEPS"),
        (
            {"lattice": CHAIN, "step": [{"method": "thermal", "beta": 1}, {"method": "dmrg"}]},
            r"step\[1\].*purified",
        ),
        ({"lattice": {"boundary": "periodic"}, "step": [UPDATE, GRADIENT]}, 'boundary = "open"'),
        ({"step": [UPDATE, GRADIENT | {"bond_dim": 1}]}, "not cut them"),
        ({"step": [UPDATE, GRADIENT, SAMPLE | {"sector": 0}]}, "give sector in that step"),
        ({"step": [GRADIENT | {"sector": 1}, SAMPLE | {"sector": 0}]}, "on total Sz = 1"),
        ({"step": [UPDATE, GRADIENT | {"sector": 4}]}, "from -3 to 3"),
        ({"step": [UPDATE, MEASURE | {"contraction": "exact", "sector": 0}]}, "only contraction"),
        (
            {"step": [UPDATE, SAMPLE, MEASURE | {"contraction": "boundary_mps"}]},
            r"step\[2\].*cannot project.*'exact' or 'monte_carlo'",
        ),
    ],
)
def test_a_method_that_does_not_suit_is_refused_before_any_work(change, message, tmp_path):
    with pytest.raises(tn.JobError, match=message):
        tn.run(small_job(**change), tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_descent_whose_steps_are_undone_says_so():
    steps = [
        {"method": "simple_update", "tau": 0.1, "sweeps": 30},
        {"method": "gradient", "sweeps": 15, "samples": 128},
        {"method": "gradient", "sweeps": 1, "samples": 256, "optimizer": "sign", "rate": 50},
    ]
    record = tn.run(small_job(step=steps, lattice={"size": [2, 2]}))["steps"][2]
    assert (record["converged"], record["history"][0]["undone"]) == (False, True)
    assert ["lower rate" in caution for caution in record["cautions"]] == [True]
