"""`tnsp doctor` and every method on the real CuPy, over a driver that computes nothing."""

import json
import os
import subprocess
import sys

import pytest
from support.jobs import EVERY_METHOD, ROOT, small_job

import tnsp_gpu as tn
from tnsp_gpu.peps.measuring import METHODS

_COOL = {"method": "simple_update", "tau": 0.1, "sweeps": 2}
JOBS = EVERY_METHOD | {
    name: small_job(step=[_COOL, {"method": "measure", "contraction": name}])
    for name in ("exact", "local")
}
JOBS["single_precision"] = small_job(state={"dtype": "complex64"})
# Between them, these send every contraction to each library.
PATHS = {"off": "cublas", "always": "cutensor"}

RUN_JOBS = """
import json, sys, traceback, tnsp_gpu as tn
outcomes = {}
for name, job in json.load(sys.stdin).items():
    try:
        with null_driver.measure() as counts:
            outcomes[name] = tn.run(job, f"{sys.argv[1]}/{name}", "cuda") | vars(counts)
    except Exception:
        outcomes[name] = {"failure": traceback.format_exc()}
print(json.dumps(outcomes))
"""
ON_A_CARD = """
import json, cupy, numpy as np
from tnsp_gpu.backend import get_backend
card = get_backend("cuda")
"""


@pytest.fixture(scope="module")
def python(cupy, tmp_path_factory):
    """A new interpreter each time, since the null driver cannot be taken out again."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("TNSP_", "CUPY_"))}
    inherited["PYTHONPATH"] = os.pathsep.join(map(str, (ROOT, ROOT / "tests")))
    inherited["CUPY_CACHE_DIR"] = str(tmp_path_factory.mktemp("kernels"))

    def run(*arguments, given=None, **variables):
        command = [sys.executable, "-X", "faulthandler", *map(str, arguments)]
        done = subprocess.run(
            command, input=given, env=inherited | variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert "Exception ignored" not in done.stderr  # as one in a callback would be
        return done

    return run


@pytest.fixture(scope="module")
def evaluate(python):
    """What a script prints as JSON."""

    def run(script, *arguments, **options):
        start = "import null_driver; null_driver.install()\n"
        return json.loads(python("-c", start + script, *arguments, **options).stdout)

    return run


@pytest.mark.parametrize("cutensor", ["on", *PATHS])
def test_the_doctor_passes(python, cutensor, tmp_path):
    counts = tmp_path / "counts.json"
    done = python("-m", "null_driver", "--counts", counts, "doctor", TNSP_CUTENSOR=cutensor)
    card = done.stdout.partition("cuda:0")[2]
    for words in ("null driver", "fallbacks      none", "GFLOP/s", "All checks passed"):
        assert words in card
    calls = json.loads(counts.read_text())["calls"]
    assert {"cusolverDnXgesvdp", "cusolverDnXgeev", "permute", "scale"} <= calls.keys()
    assert ("cutensorContract" in calls) == (cutensor != "off")


@pytest.fixture(scope="module", params=PATHS)
def outcomes(request, evaluate, tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    found = evaluate(RUN_JOBS, folder, given=json.dumps(JOBS), TNSP_CUTENSOR=request.param)
    return PATHS[request.param], found


@pytest.mark.parametrize("name", JOBS)
def test_a_job_runs_to_the_energy_of_the_cpu(outcomes, name):
    library, outcome = outcomes[0], outcomes[1][name]
    assert "failure" not in outcome, outcome["failure"]
    assert (outcome["device"], outcome["backend"]["fallbacks"]) == ("cuda:0", "none")
    assert any(call.startswith(library) for call in outcome["calls"])
    tolerance = 1e-4 if name == "single_precision" else 1e-7
    expected = tn.run(JOBS[name], device="cpu")["energy_per_site"]
    assert abs(outcome["energy_per_site"] - expected) < tolerance


def test_the_jobs_cover_every_method_and_contraction(outcomes):
    steps = [step for outcome in outcomes[1].values() for step in outcome.get("steps", ())]
    methods = {"simple_update", "gradient", "dmrg", "tebd", "thermal", "measure"}
    assert {step["method"] for step in steps} >= methods
    assert {step.get("contraction") for step in steps} >= {*METHODS, "monte_carlo"}


def test_launches_waits_and_transfers_are_counted(evaluate):
    script = """
with null_driver.measure() as counts:
    matrix = card.from_host(np.ones((3, 3)))
    card.to_host(card.binary("add", matrix, matrix))
with null_driver.measure() as solver:
    card.cholesky(card.from_host(np.eye(3)[None]))
print(json.dumps([vars(counts), vars(solver)]))
"""
    counts, solver = evaluate(ON_A_CARD + script)
    assert (counts["launches"], counts["synchronisations"]) == (1, 1)
    assert (counts["bytes_to_device"], counts["bytes_to_host"]) == (72, 72)
    assert (solver["calls"]["cusolverDnDpotrf"], solver["synchronisations"]) == (1, 1)


@pytest.mark.parametrize(
    ("spoiled", "complaint"),
    [
        ("lambda a: a.astype('f')", "unary gave float32(2,) on CuPy, and float64(2,) on the CPU"),
        ("lambda a: cupy.RawKernel('', 'k')((1,), (2048,), ())", "would refuse to launch k"),
    ],
)
def test_a_wrong_type_or_launch_is_noticed(evaluate, spoiled, complaint):
    script = f"""
cupy.exp = {spoiled}
try:
    card.unary("exp", card.from_host(np.ones(2)))
except AssertionError as error:
    print(json.dumps(str(error)))
"""
    assert complaint in evaluate(ON_A_CARD + script)


def test_large_uploads_lock_no_host_memory(evaluate):
    script = """
array = np.ones((3, 1 << 20))
with null_driver.measure() as ours:
    for layout in (array, array.T, array[:, ::2]):
        card.from_host(layout)
with null_driver.measure() as plain:
    cupy.asarray(array)
print(json.dumps([ours.page_locked_bytes, plain.page_locked_bytes]))
"""
    assert evaluate(ON_A_CARD + script) == [0, 1 << 25]


def test_only_the_run_that_compiles_says_so(python, tmp_path):
    script = (
        "import logging, null_driver; null_driver.install(compile_kernels=True)\n"
        "logging.basicConfig(level='INFO')" + ON_A_CARD
    )
    logs = [python("-c", script, CUPY_CACHE_DIR=str(tmp_path)).stderr for _ in range(2)]
    assert ["CuPy compiles" in log for log in logs] == [True, False]
    assert "WARNING" not in logs[0]
