import json
import re
from itertools import pairwise

import numpy as np
import pytest
from support import dense
from support.jobs import EXAMPLES, small_job, tnsp
from support.states import generic_state

import tnsp_gpu as tn
from tnsp_gpu.backend import get_backend
from tnsp_gpu.job.running.options import Options
from tnsp_gpu.job.running.runner import planned

MEASURE = {"method": "measure"}
COMPLEX_MODEL = {
    "name": "custom",
    "term": [
        {"operators": ["Sp", "Sm"], "coefficient": "0.3+0.4i"},
        {"operators": ["Sm", "Sp"], "coefficient": "0.3-0.4j"},
        {"operators": ["Z", "X"], "coefficient": 0.2, "range": 2},
        {"operators": "Y", "coefficient": -0.1},
    ],
}
TORUS = {"size": [10, 10], "boundary": "periodic"}
INFINITE = {"size": [2, 2], "boundary": "infinite"}


def update(**keys):
    return {"method": "simple_update", "tau": 0.1, "sweeps": 5} | keys


def test_the_papers_job(tmp_path, device):
    result = tn.run(EXAMPLES / "paper.toml", tmp_path, device)
    assert -0.701780201 < result["energy_per_site"] < -0.675
    assert (result["contraction"], result["device"], result["converged"]) == ("exact", device, True)
    assert [step["sweeps"] for step in result["steps"]] == [200, 0]

    state = tn.load(tmp_path / "state.h5")
    assert (state.dtype, state.bond_dim) == (np.float32, 4)
    tensors = state.tensors()
    halves = []
    for sites in (tensors[:8], tensors[8:]):
        rows = [
            tn.Tensor(dense.contracted(row, legs), legs)
            for row in (sites[:4], sites[4:])
            for legs in [open_legs(row)]
        ]
        halves.append(tn.Tensor(dense.contracted(rows, open_legs(rows)), open_legs(rows)))
    psi = dense.contracted(halves, [tensor.names[-1] for tensor in tensors])
    energy = dense.energy(psi, state.lattice, tn.Model.heisenberg())
    assert result["energy_per_site"] == pytest.approx(energy / 16, abs=1e-9)


def open_legs(tensors):
    names = [name for tensor in tensors for name in tensor.names]
    return [name for name in names if names.count(name) == 1]


def test_the_result_describes_the_saved_state_and_repeats_from_its_own_job(tmp_path, device):
    result = tn.run(
        small_job(model=COMPLEX_MODEL, step=[update(), MEASURE | {"distance": 2}]), tmp_path, device
    )
    assert json.loads((tmp_path / "result.json").read_text()) == result
    assert result["job"]["state"] == {
        "ansatz": "peps",
        "bond_dim": 2,
        "dtype": "complex128",
        "seed": 0,
        "init": "product",
        "load": None,
    }
    state = tn.load(tmp_path / "state.h5")
    psi = dense.wave_function(state)
    terms = [tn.Term(("Sp", "Sm"), 0.3 + 0.4j), tn.Term(("Sm", "Sp"), 0.3 - 0.4j)]
    model = tn.Model([*terms, tn.Term(("Z", "X"), 0.2, 2), tn.Term(("Y",), -0.1)])
    assert result["energy"] == pytest.approx(dense.energy(psi, state.lattice, model), abs=1e-10)
    assert result["energy_per_site"] == pytest.approx(result["energy"] / 6)
    line = result["correlations"]
    assert (line["origin"], line["sites"], line["distance"]) == (0, [1, 2], [1, 2])
    for name, values in result["observables"].items():
        spin = dense.spin_matrix(name)
        expected = [np.trace(dense.density_matrix(psi, [site]) @ spin) for site in range(6)]
        np.testing.assert_allclose(values, expected, atol=1e-10)
        expected = [
            np.trace(dense.density_matrix(psi, [0, n]) @ np.kron(spin, spin)) for n in (1, 2)
        ]
        np.testing.assert_allclose(line[name * 2], expected, atol=1e-10)
    assert (result["energy_error"], result["sector"], result["estimate"]) == (None, None, False)
    assert tn.run(result["job"], device=device)["energy"] == pytest.approx(
        result["energy"], abs=1e-12
    )


def test_three_tables_alone_give_a_good_ground_state(device):
    job = small_job(state={"bond_dim": 4}, model={"name": "heisenberg", "J": 1000})
    del job["step"]
    exact = dense.ground_energy(tn.Lattice("square", [2, 3]), tn.Model.heisenberg(1000))
    assert exact < tn.run(job, device=device)["energy"] < 0.98 * exact


@pytest.mark.parametrize(
    "change",
    [
        {"lattice": {"boundary": ["open", "periodic"]}},
        {"lattice": {"kind": "triangular"}},
        *(
            {"model": {"name": "heisenberg", "J": 1.5} | keys}
            for keys in ({"J": 1}, {"delta": 2}, {"J2": 0.3}, {"h": 3}, {"spin": 1})
        ),
        *({"state": keys} for keys in ({"bond_dim": 3}, {"init": "up"}, {"init": "random"})),
        *(
            {"step": [update(**keys), MEASURE]}
            for keys in (
                {"tau": [0.1, 0.1]},
                {"sweeps": 6},
                {"order": 1},
                {"bond_dim": 1},
                {"tolerance": 0.5},
                {"tau": None, "dt": 0.1},
            )
        ),
        *(
            {"step": [update(), MEASURE | keys]}
            for keys in ({"contraction": "local"}, {"contraction": "boundary_mps", "chi": 1})
        ),
    ],
    ids=str,
)
def test_every_option_matters(change):
    assert abs(tn.run(small_job(**change))["energy"] - tn.run(small_job())["energy"]) > 1e-6


def test_a_seed_fixes_the_random_start_on_every_device(device):
    def energy(seed, where):
        return tn.run(small_job(state={"init": "random", "seed": seed}), device=where)["energy"]

    assert energy(1, device) == pytest.approx(energy(1, "cpu"), abs=1e-10)
    assert abs(energy(2, device) - energy(1, device)) > 1e-3


@pytest.mark.parametrize(("init", "spins"), [("up", [1] * 6), ("neel", [1, -1, 1, -1, 1, -1])])
def test_product_starts(init, spins, device):
    result = tn.run(
        small_job(state={"init": init, "bond_dim": None}, step=[MEASURE]), device=device
    )
    np.testing.assert_allclose(result["observables"]["Sz"], np.array(spins) / 2, atol=1e-14)


def test_a_step_keeps_the_bond_dimension_that_the_one_before_reached():
    result = tn.run(small_job(step=[update(), update(bond_dim=3), update()]))
    assert [step["bond_dim"] for step in result["steps"]] == [2, 3, 3]
    assert result["energy_per_site"] is None


def test_a_frustrated_triangular_peps_stops_early_and_says_so():
    job = small_job(
        lattice={"kind": "triangular", "size": [3, 3], "boundary": "periodic"},
        state={"bond_dim": 3},
    )
    long = tn.run(job | {"step": [update(sweeps=40), MEASURE]})
    default = tn.run(job | {"step": None})
    assert default["energy"] < 1.05 * long["energy"]
    assert not default["converged"]
    assert "gets worse after a total time" in long["cautions"][0]
    for result in (default, long):
        assert any("loops of frustrated triangles" in text for text in result["cautions"])
        assert not any("raise sweeps" in text for text in result["cautions"])


@pytest.mark.parametrize(
    ("change", "caution"),
    [
        (
            {"lattice": INFINITE | {"size": [1, 1]}},
            r"cannot hold.*0.75 per site.*size = \[2, 2\].*-0.75",
        ),
        ({"lattice": INFINITE | {"kind": "triangular"}}, r"size = \[3, 3\]"),
        ({"lattice": TORUS | {"size": [3, 3]}, "state": {"init": "neel"}}, "seam"),
        ({"step": [update(tau=1e-7, tolerance=1e-6)]}, "says nothing about convergence"),
        ({"step": [MEASURE | {"chi": 2, "sweeps": 3}]}, "'exact' makes no use of chi and sweeps"),
        (
            {"lattice": TORUS, "step": [update(), MEASURE | {"chi": [2, 4]}]},
            "'local' makes no use of chi",
        ),
        (
            {
                "lattice": INFINITE | {"kind": "triangular"},
                "model": COMPLEX_MODEL,
                "step": [MEASURE],
            },
            "only an estimate",
        ),
    ],
)
def test_doubtful_jobs_get_a_caution(change, caution):
    with planned(small_job(**change), (), Options("cpu")) as plan:
        [found] = plan.cautions
    assert re.search(caution, found)


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_the_examples_get_no_caution(example):
    with planned(example, (), Options("cpu")) as plan:
        assert plan.cautions == []


def test_a_missed_tolerance_is_reported():
    missed = tn.run(small_job(step=[update(tolerance=1e-12), MEASURE]))
    met = tn.run(small_job(step=[update(tolerance=1e-3, sweeps=None), MEASURE]))
    assert (missed["converged"], met["converged"]) == (False, True)
    assert (
        met["steps"][0]["history"][-1]["change"] < 1e-3 <= met["steps"][0]["history"][-2]["change"]
    )


@pytest.mark.parametrize(
    ("lattice", "contraction"),
    [
        ({"size": [3, 3]}, "exact"),
        ({"size": [12, 12]}, "boundary_mps"),
        (INFINITE, "ctmrg"),
        (TORUS, "local"),
    ],
)
def test_auto_picks_the_best_contraction_that_suits(lattice, contraction):
    result = tn.run(small_job(lattice=lattice))
    assert (result["contraction"], result["estimate"]) == (contraction, contraction == "local")
    assert (result["energy"] is None) == (contraction == "ctmrg")
    assert result["job"]["step"][1]["chi"] == result["chi"]


@pytest.mark.parametrize("lattice", [{"size": [4, 4]}, INFINITE])
def test_a_list_of_chi_gives_a_value_for_each(lattice, device):
    steps = [update(bond_dim=3), MEASURE | {"chi": [1, 3, 9, 18]}]
    result = tn.run(small_job(lattice=lattice, step=steps), device=device)
    history = result["steps"][1]["history"]
    assert [entry["chi"] for entry in history] == [1, 3, 9, 18]
    changes = [abs(a["energy_per_site"] - b["energy_per_site"]) for a, b in pairwise(history)]
    assert changes == sorted(changes, reverse=True)
    assert history[-1]["energy_per_site"] == result["energy_per_site"]


def test_a_loaded_state_goes_on_where_it_stopped(tmp_path, device):
    tn.run(small_job(), tmp_path, device)
    resumed = tn.run(
        small_job(state={"load": tmp_path / "state.h5", "bond_dim": None}), device=device
    )
    whole = tn.run(small_job(step=[update(sweeps=10), MEASURE]), device=device)
    assert resumed["energy"] == pytest.approx(whole["energy"], abs=1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"lattice": {"size": [3, 2]}},
            "on the 2×3 open square lattice, but the job is on the 3×2",
        ),
        ({"model": {"name": "heisenberg", "spin": 1}}, "spin 1"),
        ({"state": {"dtype": "float64"}}, "the stored state is complex"),
        ({"state": {"init": "up"}}, "both init and load"),
        ({"state": {"ansatz": "pess"}}, "is a peps"),
        ({"state": {"bond_dim": 1}, "step": [MEASURE]}, "has bond_dim 2"),
        ({"state": {"load": "absent.h5"}}, "no state file .*absent.h5"),
    ],
)
def test_a_loaded_state_must_match_the_job(change, message, tmp_path):
    generic_state(tn.Lattice("square", [2, 3]), 2, "cpu").save(tmp_path / "state.h5")
    state = {"load": tmp_path / "state.h5"} | change.get("state", {})
    with pytest.raises(tn.JobError, match=message):
        tn.run(small_job(**change | {"state": state}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lattice": {"boundary": "periodc"}}, "did you mean 'periodic'"),
        ({"lattice": {"size": [4]}}, r"\[rows, columns\]"),
        ({"lattice": {"size": [100000, 100000]}}, "more than the limit"),
        (
            {"lattice": INFINITE | {"size": [1, 1]}, "state": {"init": "neel"}},
            r"use size = \[2, 2\]",
        ),
        (
            {"lattice": INFINITE | {"size": [3, 3]}, "state": {"init": "neel"}},
            r"use size = \[4, 4\]",
        ),
        ({"state": {"dtype": "flaot32"}}, "did you mean 'float32'"),
        ({"state": {"dtype": "int32"}}, "for state.dtype"),
        (
            {"state": {"dtype": "real"}, "model": COMPLEX_MODEL},
            "Hamiltonian is complex; use complex64",
        ),
        ({"state": {"dtype": "float64"}, "step": [update(tau=None, dt=0.1)]}, "real time"),
        ({"state": {"bond_dim": None}}, "needs the key 'bond_dim'"),
        ({"state": {"ansatz": "pess"}}, "kagome"),
        ({"model": {"name": "custom", "term": [{"operators": ["Sp", "Sm"]}]}}, "not Hermitian"),
        ({"model": {"name": "custom", "term": [{"operators": ["Sq"]}]}}, "unknown operator 'Sq'"),
        (
            {"model": {"name": "custom", "term": [{"operators": ["Z"], "coefficient": "x"}]}},
            "coefficient",
        ),
        ({"lattice": {"kind": "kagome"}, "model": COMPLEX_MODEL}, r"step\[0\].*second-neighbour"),
        ({"step": [update(dt=0.1)]}, "either tau"),
        (
            {"step": [update(), MEASURE | {"contraction": "ctmrg"}]},
            r"step\[1\].*infinite.*use 'exact'",
        ),
        ({"step": [MEASURE | {"contraction": "exact"}], "lattice": INFINITE}, "use 'ctmrg'"),
        ({"step": [MEASURE | {"contraction": "boundary_mps"}], "lattice": TORUS}, "does not suit"),
        ({"step": [MEASURE | {"distance": 3}]}, "2 at most"),
    ],
)
def test_bad_jobs_are_refused_before_anything_is_written(change, message, tmp_path):
    with pytest.raises(tn.JobError, match=message):
        tn.run(small_job(**change), tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"lattice": TORUS, "step": [update(bond_dim=4), MEASURE | {"distance": 3}]},
            "Leave out distance",
        ),
        ({"state": {"bond_dim": 10**5}}, r"simple update at D = 100000, needs .*B of memory"),
        (
            {"lattice": TORUS, "step": [update(bond_dim=4), MEASURE | {"contraction": "exact"}]},
            "'exact', needs .*'local'",
        ),
        (
            {"lattice": INFINITE, "step": [update(), MEASURE | {"chi": 10**5}]},
            r"largest chi that fits is \d+",
        ),
    ],
)
def test_a_job_that_cannot_fit_says_what_it_needs(change, message, tmp_path, device):
    with pytest.raises(tn.OutOfMemoryError, match=message):
        tn.run(small_job(**change), tmp_path / "out", device)
    assert not list(tmp_path.iterdir())


def test_limits_end_with_the_run(device):
    before = get_backend(device).memory_limit
    with pytest.raises(tn.OutOfMemoryError, match="limit is 1 MB"):
        tn.run(small_job(), device=device, memory="1MB")
    assert get_backend(device).memory_limit == before


def test_earlier_results_are_kept_unless_overwriting_is_asked_for(tmp_path):
    first = tn.run(small_job(), tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    other = small_job(step=[update(sweeps=6), MEASURE])
    assert tn.run(small_job(), tmp_path) == first
    with pytest.raises(tn.JobError, match=r"differs in step\[0\].sweeps\).*--overwrite"):
        tn.run(other, tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files
    assert tn.run(other, tmp_path, overwrite=True)["energy"] < first["energy"]

    (tmp_path / "result.json").write_text("notes")
    with pytest.raises(tn.JobError, match="another program"):
        tn.run(other, tmp_path)


def test_a_changed_state_file_makes_it_another_job(tmp_path):
    job = small_job(state={"load": tmp_path / "start.h5"})
    generic_state(tn.Lattice("square", [2, 3]), 2, "cpu", seed=1).save(tmp_path / "start.h5")
    tn.run(job, tmp_path / "out")
    generic_state(tn.Lattice("square", [2, 3]), 2, "cpu", seed=2).save(tmp_path / "start.h5")
    with pytest.raises(tn.JobError, match=r"contents of state\.load"):
        tn.run(job, tmp_path / "out")


def test_a_folder_that_cannot_be_made_is_found_first(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(tn.JobError, match="cannot write to the folder"):
        tn.run(small_job(), tmp_path / "file" / "out")


def test_a_failed_measurement_does_not_lose_the_state(tmp_path, monkeypatch):
    def fail(*_):
        raise ArithmeticError

    monkeypatch.setattr("tnsp_gpu.api.measuring.measurements", fail)
    with pytest.raises(ArithmeticError):
        tn.run(small_job(), tmp_path)
    assert tn.load(tmp_path / "state.h5").bond_dim == 2


@pytest.mark.validate
@pytest.mark.parametrize(
    ("size", "bond_dim", "step", "limit"),
    [
        (5, 6, 'method = "measure"\ncontraction = "boundary_mps"\nchi = 48', ["--memory", "175MB"]),
        (4, 10, 'method = "gradient"\nsweeps = 2\nchi = 4', []),
    ],
    ids=["pieces under a limit", "large derivatives"],
)
def test_what_the_allocator_keeps_is_within_the_forecast(size, bond_dim, step, limit, tmp_path):
    (tmp_path / "job.toml").write_text(
        f'[lattice]\nkind = "square"\nsize = [{size}, {size}]\n[model]\nname = "heisenberg"\n'
        f'[state]\nbond_dim = {bond_dim}\ninit = "random"\n[[step]]\n{step}\n'
    )
    command = ("run", tmp_path / "job.toml", "--device", "cpu", "--json", *limit)
    plan, result = (json.loads(tnsp(*command, *more).stdout) for more in (["--dry-run"], []))
    assert result["peak_memory_bytes"] <= plan["peak_memory_bytes"]
