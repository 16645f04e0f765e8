"""Whole algorithms and jobs through the CUDA backend, with the stand-in counting what they do."""

import json
import tomllib
from collections import Counter

import pytest
from support.jobs import EXAMPLES, ROOT, SMALL_JOB, small_job, tnsp

import tnsp_gpu as tn
from tnsp_gpu.backend import Backend, get_backend
from tnsp_gpu.physics.product_states import neel
from tnsp_gpu.tensor.execution import run_network

STANDIN = str(ROOT / "tests" / "standin")
LARGE = (
    "--set",
    'lattice={kind="square", size=[4,4], boundary="periodic"}',
    "--set",
    "state.bond_dim=16",
)
LARGE += ("--set", "step.1.contraction=local")


def test_the_papers_job_in_double_precision_matches_the_cpu(standin, device):
    job = tomllib.loads((EXAMPLES / "paper.toml").read_text())
    job["state"]["dtype"] = "float64"
    on_card, on_host = (tn.run(job, device=where) for where in (device, "cpu"))
    assert on_card["energy_per_site"] == pytest.approx(on_host["energy_per_site"], abs=1e-9)
    assert "stand-in" in on_card["backend"]["hardware"]


@pytest.fixture
def backend_calls(standin, device, monkeypatch):
    """Counts the primitives that the layers above call, planned contractions included."""
    backend, calls = get_backend(device), Counter()

    def counted(name, function):
        def call(*arguments):
            calls[name] += 1
            return function(*arguments)

        return call

    for name, member in vars(Backend).items():
        if callable(member) and not name.startswith("_") and name not in ("copy", "reshape"):
            monkeypatch.setattr(backend, name, counted(name, getattr(backend, name)))
    monkeypatch.setattr("tnsp_gpu.tensor.core.run_network", counted("contract", run_network))
    return calls


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_a_sweep_takes_the_same_calls_on_any_size_and_moves_no_tensor(
    boundary, standin, device, backend_calls
):
    def third_sweep(length):
        lattice = tn.Lattice("square", [length, length], boundary)
        state = tn.PEPS.product(lattice, neel(lattice, 0.5), device=device)
        sweeps = tn.simple_update(state, tn.Model.heisenberg(), tau=0.2, bond_dim=3)
        next(sweeps), next(sweeps)
        backend_calls.clear()
        with standin.measure() as counts:
            next(sweeps)
        # Flags, numbers, and the positions of the few matrices that need a second driver.
        assert counts.bytes_to_host + counts.bytes_to_device < 1000
        return dict(backend_calls), counts.synchronisations

    small, large = third_sweep(4), third_sweep(16)
    assert small == large
    assert small[0]["svd"] == 7


@pytest.fixture
def job(tmp_path):
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    return tmp_path / "job.toml"


@pytest.mark.parametrize(
    ("options", "variables", "chosen", "reason"),
    [
        ((), {}, "cpu", "too small"),
        (LARGE, {}, "cuda:0", "large enough"),
        (LARGE, {"STANDIN_DRIVER": "0"}, "cpu", "no GPU is usable"),
    ],
)
def test_auto_says_what_it_chose_and_why(options, variables, chosen, reason, job):
    done = tnsp("run", job, "--dry-run", *options, PYTHONPATH=STANDIN, **variables)
    assert f"Would run on {chosen}: " in done.stdout
    assert reason in done.stdout


def test_asking_for_an_unusable_gpu_is_an_error_and_no_cpu_run(job):
    done = tnsp("run", job, "--device", "cuda", PYTHONPATH=STANDIN, STANDIN_DRIVER="0")
    assert (done.returncode, done.stdout) == (2, "")
    assert "driver" in done.stderr
    assert "Traceback" not in done.stderr
    assert list(job.parent.iterdir()) == [job]


def test_a_small_card_slices_the_work_and_keeps_to_its_limit(tmp_path):
    options = (
        "--set",
        "step.0.sweeps=2",
        "--set",
        "step.0.tau=0.1",
        "--json",
        "--overwrite",
        "--out",
        tmp_path,
    )
    on_host = json.loads(tnsp("run", EXAMPLES / "paper.toml", *options, "--device", "cpu").stdout)
    done = tnsp(
        "run",
        EXAMPLES / "paper.toml",
        *options,
        "--device",
        "cuda",
        PYTHONPATH=STANDIN,
        STANDIN_MEMORY="6e7",
    )
    on_card = json.loads(done.stdout)
    assert on_card["peak_memory_bytes"] <= 6e7
    assert on_card["energy_per_site"] == pytest.approx(on_host["energy_per_site"], abs=1e-4)
    assert done.stderr.count("contractions by") == 1


def test_a_job_survives_a_solver_that_fails_silently(standin, device):
    with standin.configured(fail={"gesvdj": "wrong"}):
        on_card = tn.run(small_job(), device=device)
    assert on_card["energy"] == pytest.approx(
        tn.run(small_job(), device="cpu")["energy"], abs=1e-10
    )
    assert "gesvdj" in on_card["backend"]["fallbacks"]
