import numpy as np
import pytest
from support.jobs import small_job

from tnsp_gpu import JobError
from tnsp_gpu.job.input.conversion import to_job


@pytest.mark.parametrize(
    "tables",
    [
        small_job(lattice={"size": "2x3", "kind": "Square"}),
        small_job(lattice={"size": np.array([2, 3])}),
        small_job(lattice={"size": (2.0, "3")}, state={"bond_dim": np.int64(2)}),
        small_job(model={"Name": "HEISENBERG", "j": "3/2"}),
        small_job(
            step=[{"method": "simple-update", "tau": "1d-1", "sweeps": 5.0}, {"Method": "Measure"}]
        ),
    ],
)
def test_other_spellings_mean_the_same(tables):
    assert to_job(tables) == to_job(small_job())


@pytest.mark.parametrize(
    ("typed", "clean"),
    [
        ({"state": {"init": "Néel"}}, {"state": {"init": "neel"}}),
        ({"state": {"bond_dim": [3]}}, {"state": {"bond_dim": 3}}),
        ({"state": {"seed": str(2**62 + 1)}}, {"state": {"seed": 2**62 + 1}}),
        ({"lattice": {"size": "(4, 100)"}}, {"lattice": {"size": [4, 100]}}),
        (
            {"lattice": {"boundary": "open, periodic"}},
            {"lattice": {"boundary": ["open", "periodic"]}},
        ),
        *(
            ({"step": {"method": method, key: typed}}, {"step": [{"method": method, key: clean}]})
            for method, key, typed, clean in [
                ("simple_update", "tau", "0.1,1e-2,1e-3", [0.1, 0.01, 0.001]),
                ("simple_update", "dt", "−0.5", -0.5),
                ("measure", "chi", "16,32", [16, 32]),
                ("measure", "chi", range(8, 17, 8), [8, 16]),
            ]
        ),
    ],
    ids=str,
)
def test_text_and_other_containers_give_the_value(typed, clean):
    assert to_job(small_job(**typed)) == to_job(small_job(**clean))


@pytest.mark.parametrize(("typed", "value"), [("1/4", 0.25), ("2j", "2j"), (1 + 2j, "(1+2j)")])
def test_a_coefficient_is_a_number_if_it_can_be(typed, value):
    model = {"name": "custom", "term": {"operators": "Sx*Sy", "coefficient": typed}}
    (term,) = to_job(small_job(model=model)).model.term
    assert (term.operators, term.coefficient) == (["Sx", "Sy"], value)


def test_a_single_step_table_is_a_list_of_one():
    step = {"method": "measure"}
    assert to_job(small_job(step=step)) == to_job(small_job(step=[step]))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (small_job(state={"bond_dims": 4}), "'bond_dims' in state; did you mean 'bond_dim'"),
        (small_job(state={"tau": 0.1}), r"'tau' in state \(it belongs in step simple_update"),
        (small_job(latice={}), "'latice' in the job; did you mean 'lattice'"),
        (small_job(lattice={"kind": "sqare"}), "'sqare' for lattice.kind; did you mean 'square'"),
        (small_job(model={"name": "heisenburg"}), "did you mean 'heisenberg'"),
        (small_job(model={"name": "ising", "h": 1, "delta": 2}), r"'delta' in model \(ising\)"),
        (small_job(model={"name": "ising"}), "needs the key 'h'"),
        (small_job(model={"J": 1}), "model needs the key 'name'"),
        (small_job(model={"name": "heisenberg", "J": 1, "j": 2}), "'J' twice"),
        (small_job(model="heisenberg"), "model must be a table"),
        (
            small_job(step=[{"method": "simple_updat"}]),
            r"step\[0\].method; did you mean 'simple_update'",
        ),
        (small_job(step=[{"method": "measure", "tau": 1}]), r"'tau' in step\[0\] \(measure\)"),
        (small_job(step=[{"method": "simple_update", "order": 3}]), "order is 1 or 2, not 3"),
        (
            small_job(step=[{"method": "simple_update", "tau": [0.1, -1]}]),
            r"tau\[1\] must be above 0",
        ),
        (small_job(step=[{"method": "simple_update", "tau": float("nan")}]), "finite number"),
        (small_job(step=[{"method": "simple_update", "tau": []}]), "empty list"),
        (small_job(step=[{"method": "simple_update", "tau": "0,1"}]), "finite number, not '0,1'"),
        (small_job(step=[{"method": "measure", "chi": "1,024"}]), "thousands"),
        (small_job(step=[{"method": "measure", "chi": "4x4"}]), "finite number"),
        (small_job(model={"name": "heisenberg", "J": "10²"}), "finite number"),
        (small_job(state={"bond_dim": [2, 3]}), "finite number"),
        (small_job(state={"bond_dim": 2.5}), "whole number"),
        (small_job(state={"bond_dim": True}), "finite number, not True"),
        (small_job(state={"bond_dim": 0}), "at least 1"),
        (small_job(state={"bond_dim": 10**400}), "bond_dim must be"),
        (small_job(state={"seed": -1}), "at least 0"),
        ({"model": {"name": "heisenberg"}}, "needs the table 'lattice'"),
        ([1], "the job must be a table"),
    ],
)
def test_mistakes_are_named(tables, message):
    with pytest.raises(JobError, match=message):
        to_job(tables)
