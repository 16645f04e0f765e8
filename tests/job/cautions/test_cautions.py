"""Each sign of a poor result raises its caution, and a healthy run has none."""

import re

import numpy as np
import pytest
from support import dense
from support.jobs import comparable, small_job, tnsp

import tnsp_gpu as tn

MEASURE = {"method": "measure"}
CHAIN = {"kind": "chain", "size": [2], "boundary": "infinite"}
PLANE = {"kind": "square", "size": [2, 2], "boundary": "infinite"}
TORUS = {"kind": "square", "size": [2, 2], "boundary": "periodic"}


def chain(length):
    return {"kind": "chain", "size": [length]}


def job(lattice, bond_dim, *steps, init="product", name="heisenberg", **couplings):
    tables = {"lattice": lattice, "model": {"name": name, **couplings}}
    return tables | {"state": {"bond_dim": bond_dim, "init": init}, "step": list(steps) or None}


def cool(**keys):
    return {"method": "simple_update", "tau": [0.1, 0.02], "sweeps": 60} | keys


def turn(dt, sweeps):
    return {"method": "simple_update", "dt": dt, "sweeps": sweeps}


POOR = {
    "the highest state": (job(PLANE, 2, cool(), MEASURE, init="up"), "product state has -0.5;"),
    "a ferromagnet from Néel order": (
        job(chain(10), 16, cool(), init="neel", delta=-1.7),
        r"product state has -0.3825; .*restarts",
    ),
    "a plateau that no product state shows": (
        job(CHAIN, 8, cool(), init="neel", delta=3, h=2),
        r"-0.831\d+, and an evolution from the noisy start has -0.8[56]",
    ),
    "a sector below the best product state": (
        job(chain(8), 16, cool(sweeps=150), init="neel", h=1),
        "an evolution from the noisy start",
    ),
    "a step that undoes the one before": (
        job(chain(6), 8, {"method": "dmrg"}, cool(tau=0.5, order=1)),
        r"the state of step\[0\]",
    ),
    "too few sweeps": (job(chain(8), 16, cool(sweeps=5)), "still moving.*raise sweeps"),
    "a missed tolerance": (job(chain(8), 16, cool(tolerance=1e-14)), "short of its tolerance"),
    "a long step": (job(chain(8), 16, cool(tau=1.5)), "Trotter's error"),
    "a long step of cooling": (
        job(chain(6), 24, {"method": "thermal", "beta": 4, "tau": 1, "order": 1}),
        "Trotter's error",
    ),
    "a long step of real time": (job(chain(8), 16, turn(1, 2), init="neel", delta=0), "Trotter's"),
    "order along a hard axis": (
        job(PLANE, 2, cool(), MEASURE, init="neel", delta=0.8),
        "an evolution from the noisy start",
    ),
    "an eigenstate that is the best product": (
        job(chain(8), 8, cool(sweeps=100), init="up", J=-1, J2=0.45),
        "this is not the ground state",
    ),
    "loops whose shares cancel": (
        job({"kind": "square", "size": [2, 4]}, 3, cool(), MEASURE, delta=2.75, J2=0.48),
        "second neighbours",
    ),
    "small bonds in dmrg": (job(chain(12), 2), "too high, to judge by its variance"),
    "small bonds on the plane": (job(PLANE, 1, cool(), MEASURE), "by its truncations"),
    "a small chi": (job(PLANE, 3, cool(), MEASURE | {"chi": [1, 9]}), "add a larger chi"),
    "triangles": (job({"kind": "triangular", "size": [2, 3]}, 4), "frustrated triangles"),
    "second neighbours": (job(PLANE, 2, cool(sweeps=30), MEASURE, J2=0.4), "second neighbours"),
    "a small torus": (job(TORUS | {"size": [2, 4]}, 3), "around the periodic boundary"),
    "a torus too large to contract": (
        job(TORUS | {"size": [6, 6]}, 2, cool(), MEASURE | {"contraction": "local"}),
        "around the periodic boundary",
    ),
    "order above the critical field": (job(PLANE, 2, name="ising", h=3.2), "overstates order"),
    "order on a chain": (job(CHAIN, 6, delta=0.5), "breaks a continuous symmetry"),
    "a length in exact dimers": (
        job(CHAIN | {"size": [4]}, 8, cool(tau=0.1, sweeps=400), J2=0.5),
        r"\Astep\[0\]: the correlation length of \S+ may belong to the bonds alone",
    ),
    "a magnon crystal": (
        job({"kind": "kagome", "size": [1, 1], "boundary": "infinite"}, 2, cool(), h=2.95),
        r"may not hold the state.*\[3, 3\]",
    ),
    "a quench on the plane": (
        job(PLANE, 2, turn(0.02, 25), MEASURE, init="up", name="ising", h=3.04438),
        r"drifted by \+\S+ from -2,",
    ),
    "a quench on a torus": (
        job(TORUS, 4, turn(0.01, 8), MEASURE, init="neel", J=-1, J2=-0.5),
        "drifted .* from 0.25,",
    ),
    "a truncated quench": (job(chain(10), 4, turn(0.1, 30), init="neel"), "more entanglement"),
    "truncated cooling": (job(chain(6), 2, {"method": "thermal", "beta": 2}), "more entanglement"),
}
HEALTHY = {
    "dmrg": job(chain(12), 32),
    "tebd in the right sector": job(chain(8), 16, cool(sweeps=150), init="neel", h=0.2),
    "a gapped chain": job(CHAIN, 8, name="ising", h=0.7),
    "the plane": job(PLANE, 3),
    "a ferromagnet from noise": job(PLANE, 2, init="random", h=4.5),
    "an odd ring from Néel order": job(chain(5) | {"boundary": "periodic"}, 8, init="neel"),
    "a paramagnet": job(PLANE, 2, name="ising", h=4.5),
    "a saturated torus": job(TORUS, 2, h=5),
    "saturated triangles": job({"kind": "triangular", "size": [2, 3]}, 3, h=6),
    "a quench": job(chain(8), 16, turn(0.05, 20), init="neel"),
    "a short quench on the plane": job(PLANE, 2, turn(0.01, 5), MEASURE, init="neel"),
    "cooling": job(chain(6), 24, {"method": "thermal", "beta": 1}),
    "a measurement alone": job(PLANE, 1, MEASURE, init="up"),
}


@pytest.mark.parametrize("name", POOR)
def test_a_poor_result_says_so(name):
    given, expected = POOR[name]
    cautions = tn.run(given, device="cpu")["cautions"]
    assert any(re.search(expected, text) for text in cautions), cautions


@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_run_has_no_caution(name):
    result = tn.run(HEALTHY[name], device="cpu")
    assert (result["cautions"], result["converged"]) == ([], True)


def test_written_steps_run_as_written_though_another_start_is_lower(device):
    result = tn.run(job(chain(6), 8, cool(sweeps=40), init="neel", h=1.5), device=device)
    assert sum(result["observables"]["Sz"]) == pytest.approx(0, abs=1e-10)
    given, noisy = result["steps"][0]["starts"]
    assert given["kept"]
    assert noisy["energy_per_site"] < given["energy_per_site"] == result["energy_per_site"]


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_units_change_no_caution(scale):
    def signs(unit):
        given = job(TORUS, 2, cool(tau=0.1 / unit, sweeps=8), MEASURE, J=unit)
        return [re.sub(r"tau = \S+", "", text) for text in tn.run(given)["cautions"]]

    assert signs(scale) == signs(1) != []


@pytest.mark.parametrize("ansatz", ["peps", "mps"])
@pytest.mark.parametrize("between", [[], [MEASURE]])
def test_the_drift_is_counted_from_the_state_before_all_real_time(
    ansatz, between, tmp_path, device
):
    def run(*steps, out=None):
        model, state = (
            {"name": "heisenberg", "delta": 0.4, "h": 0.3},
            {"init": "random", "dtype": "complex128"},
        )
        given = small_job(model=model, state=state | {"ansatz": ansatz}, step=list(steps))
        return tn.run(given, out, device)

    def energy(folder):
        state = tn.load(tmp_path / folder / "state.h5")
        model = tn.Model.heisenberg(delta=0.4, h=0.3)
        return dense.energy(dense.wave_function(state), state.lattice, model) / 6

    first = [cool(tau=0.1, sweeps=3), *between]
    assert run(*first, out=tmp_path / "before")["energy_drift"] is None
    quench = [*first, turn(0.2, 3), *between, turn(0.1, 2), MEASURE]
    result = run(*quench, out=tmp_path / "after")
    assert abs(result["energy_drift"]) > 1e-5
    assert result["energy_drift"] == pytest.approx(energy("after") - energy("before"), abs=1e-10)
    assert run(*quench, cool(sweeps=1), MEASURE)["energy_drift"] is None


def test_a_long_measurement_before_real_time_has_checkpoints(stop_after, tmp_path, monkeypatch):
    monkeypatch.setattr("tnsp_gpu.job.methods.evolution._CHEAP_FLOPS", 0)
    given = job(PLANE, 2, cool(tau=0.1, sweeps=2), turn(0.1, 3), MEASURE | {"chi": 4})
    all_sweeps = stop_after(0)
    whole = tn.run(given)
    measuring = sum("energy before" in status for status in all_sweeps)
    assert measuring > 2
    for count in (2 + 1, measuring):  # into the measurement, and then into the evolution
        stop_after(count)
        with pytest.raises(SystemExit):
            tn.run(given, tmp_path)
    rest = stop_after(0)
    assert comparable(tn.run(given, tmp_path)) == pytest.approx(comparable(whole), abs=1e-10)
    assert len(rest) == len(all_sweeps) - 3 - measuring


@pytest.mark.parametrize(
    "lattice", [{"size": [2, 2]}, {"kind": "kagome", "size": [1, 2]}, chain(4)]
)
@pytest.mark.parametrize(("dtype", "tau"), [("float64", 1000), ("float32", 200)])
def test_a_step_that_loses_the_norm_names_the_cure(lattice, dtype, tau):
    given = small_job(lattice=lattice, state={"init": "up", "dtype": dtype}, step=[cool(tau=tau)])
    with pytest.raises(ArithmeticError, match="use a smaller step"):
        tn.run(given)


def test_the_summary_shows_each_caution_and_tiny_energies(tmp_path):
    (tmp_path / "job.toml").write_text(
        '[lattice]\nkind = "chain"\nsize = [8]\n[model]\nname = "heisenberg"\nJ = 1.6e-22\n'
        "[state]\nbond_dim = 2\n"
    )
    shown = tnsp("run", tmp_path / "job.toml").stdout
    result = tn.run(tmp_path / "job.toml", tmp_path / "job.out")
    assert result["cautions"]
    assert all(text in shown for text in result["cautions"])
    [energy] = re.findall(r"energy per site +(\S+)", shown)
    np.testing.assert_allclose(float(energy), result["energy_per_site"], rtol=1e-8)
