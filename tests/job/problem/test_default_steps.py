"""A job that picks its own steps finds the ground state, and keeps those that it once picked."""

import json
import zipfile

import numpy as np
import pytest
from support import dense
from support.jobs import ROOT, comparable, small_job

import tnsp_gpu as tn
from tnsp_gpu.job.output import checkpoint

INITS = ("product", "neel", "up", "random")
CHAIN = {"kind": "chain", "size": [2], "boundary": "infinite"}
PLANE = {"kind": "square", "size": [2, 2], "boundary": "infinite"}


def job(lattice, bond_dim, init="product", name="heisenberg", ansatz=None, **couplings):
    state = {"bond_dim": bond_dim, "init": init, "ansatz": ansatz}
    return {"lattice": lattice, "model": {"name": name, **couplings}, "state": state}


@pytest.mark.parametrize("init", INITS)
def test_the_xxz_chain_in_a_field_leaves_the_plateau_of_its_start(init):
    """The values are those of the Bethe ansatz."""
    result = tn.run(job(CHAIN, 16, init, delta=3, h=2), device="cpu")
    assert result["energy_per_site"] == pytest.approx(-0.863705, abs=2e-4)
    assert np.mean(result["observables"]["Sz"]) == pytest.approx(0.0736, abs=2e-3)
    assert result["converged"]


def test_the_ising_chain_just_above_its_critical_field_has_no_order():
    result = tn.run(job(CHAIN, 12, name="ising", h=1.05), device="cpu")
    momenta = np.linspace(0, np.pi, 2001)[1::2]
    exact = -np.sqrt(1 + 1.05**2 + 2.1 * np.cos(momenta)).mean()
    assert result["energy_per_site"] == pytest.approx(exact, abs=1e-6)
    assert np.abs(result["observables"]["Sz"]).max() < 1e-3
    assert (result["converged"], result["cautions"]) == (True, [])


@pytest.mark.parametrize("init", INITS)
def test_an_antiferromagnet_in_a_field_cants(init):
    result = tn.run(job(PLANE, 2, init, h=2), device="cpu")
    assert result["energy_per_site"] < -0.5 - 2**2 / 16  # the classical state
    assert 0.15 < np.mean(result["observables"]["Sz"]) < 0.25
    assert (result["converged"], result["cautions"]) == (True, [])


def test_the_highest_state_is_left_for_order_along_z(device):
    result = tn.run(job(PLANE, 2, "up"), device=device)
    assert result["energy_per_site"] == pytest.approx(-0.6602, abs=1e-3)
    assert np.abs(result["observables"]["Sx"]).max() < 1e-8
    kept = [(start["start"], start["kept"]) for start in result["steps"][0]["starts"]]
    assert kept == [("given", False), ("product", True), ("noisy", False), ("noisy", False)]
    assert result["cautions"] == []


@pytest.mark.parametrize("init", INITS)
def test_a_finite_peps_finds_a_sector_that_no_product_state_points_to(init):
    result = tn.run(job({"kind": "chain", "size": [6]}, 8, init, ansatz="peps", delta=3, h=2.2))
    exact = dense.ground_energy(tn.Lattice("chain", [6]), tn.Model.heisenberg(delta=3, h=2.2))
    assert result["energy"] == pytest.approx(exact, rel=1e-5)
    assert sum(result["observables"]["Sz"]) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("h", [0.1, 0.5, 0.9])
def test_the_start_picks_among_equal_states(h):
    assert min(tn.run(job(CHAIN, 4, "up", name="ising", h=h))["observables"]["Sz"]) > 0.3


@pytest.mark.parametrize(
    "lattice", [CHAIN, {"kind": "kagome", "size": [1, 1], "boundary": "infinite"}]
)
def test_a_saturated_magnet_has_no_correlation_length(lattice):
    result = tn.run(job(lattice, 2, "random", h=4))
    assert (result["correlation_length"], result["cautions"]) == (0, [])


def test_order_along_y_makes_the_state_complex():
    terms = [{"operators": ["Y", "Y"], "coefficient": -1}, {"operators": "X", "coefficient": 0.5}]
    along_y = tn.run(job(PLANE, 2, name="custom", term=terms))
    along_z = tn.run(job(PLANE, 2, name="ising", h=0.5))
    assert [r["job"]["state"]["dtype"] for r in (along_y, along_z)] == ["complex128", "float64"]
    assert along_y["energy_per_site"] == pytest.approx(along_z["energy_per_site"], abs=1e-7)


def test_an_unfrustrated_triangular_lattice_is_evolved_until_it_settles():
    result = tn.run(job({"kind": "triangular", "size": [2, 3]}, 3, name="ising", h=6))
    exact = dense.ground_energy(tn.Lattice("triangular", [2, 3]), tn.Model.ising(h=6))
    assert result["energy"] == pytest.approx(exact, rel=1e-4)
    assert result["converged"]


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([{"method": "tebd", "dt": 0.1, "restarts": 1}], "imaginary time only"),
        ([{"method": "thermal", "beta": 1}, {"method": "tebd", "restarts": 1}], "pure state"),
    ],
)
def test_restarts_are_refused_where_they_mean_nothing(steps, message):
    with pytest.raises(tn.JobError, match=message):
        tn.run(job({"kind": "chain", "size": [4]}, 2) | {"step": steps})


def test_the_recorded_job_repeats_the_result():
    result = tn.run(job({"kind": "square", "size": [2, 2]}, 2, "up", h=1))
    assert tn.run(result["job"])["energy"] == pytest.approx(result["energy"], abs=1e-12)


@pytest.mark.parametrize(
    ("name", "given", "released"),
    [
        ("peps", job({"kind": "square", "size": [2, 3]}, 3), -0.5061841766962768),
        (
            "triangular",
            job({"kind": "triangular", "size": [2, 2]}, 3, delta=0.5),
            -0.3271714760766894,
        ),
        ("infinite-mps", job(CHAIN, 4, delta=3, h=2), -0.8309637437561244),
        ("finished", job({"kind": "square", "size": [2, 2]}, 2, "up"), 0.25),
    ],
)
def test_a_folder_of_the_first_release_goes_on_with_its_own_steps(name, given, released, tmp_path):
    with zipfile.ZipFile(ROOT / f"tests/stored/default-steps-format-1-{name}.zip") as archive:
        archive.extractall(tmp_path)
    if name == "finished":
        stored = json.loads((tmp_path / "result.json").read_text())
    else:
        stored = checkpoint.read_result(tmp_path / "checkpoint.zip")
    result = tn.run(given, tmp_path)
    assert result["energy_per_site"] == pytest.approx(released, abs=1e-8)
    for old, new in zip(stored["job"]["step"], result["job"]["step"], strict=True):
        assert old.items() <= new.items()
    assert tn.run(given, tmp_path) == result
    assert tn.run(given, tmp_path, overwrite=True)["job"] != result["job"]


def test_a_poor_result_of_the_first_release_stays_as_it_is_but_is_warned_of(tmp_path, caplog):
    with zipfile.ZipFile(ROOT / "tests/stored/default-steps-format-1-finished.zip") as archive:
        archive.extractall(tmp_path)
    result = tn.run(job({"kind": "square", "size": [2, 2]}, 2, "up"), tmp_path)
    assert result == json.loads((tmp_path / "result.json").read_text())
    assert "this is not the ground state" in caplog.text


def test_a_stopped_run_keeps_its_steps_when_the_defaults_change(stop_after, tmp_path, monkeypatch):
    given = job({"kind": "square", "size": [2, 2]}, 2, "up")
    whole = tn.run(given)
    stop_after(10)
    with pytest.raises(SystemExit):
        tn.run(given, tmp_path)
    stop_after(0)
    monkeypatch.setattr("tnsp_gpu.job.problem.defaults._SEARCH_TAU", 0.2)
    assert comparable(tn.run(given, tmp_path)) == pytest.approx(comparable(whole), abs=1e-10)


def test_written_steps_are_not_taken_for_the_defaults(tmp_path):
    tn.run(small_job(), tmp_path)
    with pytest.raises(tn.JobError, match=r"differs in step\[0\]"):
        tn.run(small_job(step=None), tmp_path)
