import json
import signal
import sys
from pathlib import Path

import pytest
from support.jobs import ROOT, SMALL_JOB, comparable, launched, saved_sweeps, tnsp, wait_for

import tnsp_gpu as tn

MPIEXEC = Path(sys.executable).with_name("mpiexec")
SAMPLING = """
[[step]]
method = "gradient"
sweeps = 3
samples = 40

[[step]]
method = "measure"
contraction = "monte_carlo"
samples = 64
"""

pytestmark = pytest.mark.skipif(not MPIEXEC.exists(), reason="needs the mpich wheel")


@pytest.fixture
def job(tmp_path):
    (tmp_path / "job.toml").write_text(SMALL_JOB + SAMPLING)
    return tmp_path / "job.toml"


def on_ranks(count, *arguments, **options):
    with launched(*arguments, launcher=[MPIEXEC, "-n", count], **options) as process:
        printed, log = process.communicate(timeout=120)
    return process.returncode, printed, log


def test_ranks_give_the_result_of_one_process(job, device):
    status, printed, log = on_ranks(3, "run", job, "--json", "--device", device.split(":")[0])
    assert status == 0, log
    result = json.loads(printed)
    assert (result["ranks"], log.count("running on")) == (3, 1)
    assert comparable(result) == pytest.approx(comparable(tn.run(job, device=device)), abs=1e-8)


def test_a_stopped_run_goes_on_with_another_number_of_ranks(job):
    command = ["run", job, "--set", "step.2.sweeps=100000", "--set", "checkpoint.interval=0.01"]
    folder, reached = job.with_suffix(".out"), 5
    for launcher in ([MPIEXEC, "-n", 2], []):
        with launched(*command, launcher=launcher) as process:
            wait_for(lambda before=reached: saved_sweeps(folder) > before, process)
            process.send_signal(signal.SIGTERM)
            log = process.communicate(timeout=60)[1]
        assert process.returncode == 75, log
        reached = saved_sweeps(folder)
    assert "resuming in step 3" in log


def test_ranks_go_on_from_a_gradients_warm_up_and_from_its_measurement(job):
    program = (
        "import os, sys; from tnsp_gpu.cli import main\n"
        "from tnsp_gpu.job.running.progress import Progress\n"
        "for kind in Progress.__subclasses__():\n"
        "    kind.advance = lambda _, status: status == {!r} and os.kill(os.getpid(), 15)\n"
        "sys.exit(main())"
    )
    for part in ("warming up", "measuring"):
        status, _, log = on_ranks(2, "run", job, program=["-c", program.format(part)])
        assert status == 75, log
    status, printed, log = on_ranks(2, "run", job, "--json")
    assert (status, "resuming in step 3" in log) == (0, True), log
    assert comparable(json.loads(printed)) == pytest.approx(comparable(tn.run(job)), abs=1e-8)


@pytest.mark.parametrize(
    ("setting", "status", "message"),
    [("state.bond_dims=2", 2, "did you mean"), ("state.bond_dim=1", 1, "ever moved")],
)
def test_an_error_is_told_once(setting, status, message, job):
    found, _, log = on_ranks(2, "run", job, "--set", setting)
    assert (found, log.count(message)) == (status, 1)


def test_a_failure_of_one_rank_ends_them_all(job):
    program = (
        "import sys; from tnsp_gpu.cli import main; from tnsp_gpu.backend.ranks import world\n"
        "from tnsp_gpu.peps.sampling import sampler\n"
        "if world().rank == 1: sampler.amplitude_tables = lambda *_, **__: 1 / 0\n"
        "sys.exit(main())"
    )
    status, _, log = on_ranks(2, "run", job, program=["-c", program])
    assert status == 1
    assert "rank 1: division by zero" in log


def test_ranks_with_different_jobs_run_each_their_own():
    program = (
        "import tnsp_gpu as tn; from mpi4py import MPI\n"
        "job = {'lattice': {'kind': 'square', 'size': [1, 2]}, 'step': [{'method': 'measure'}]}\n"
        "model = {'name': 'heisenberg', 'J': 4 + 4 * MPI.COMM_WORLD.rank}\n"
        "print(f'{round(tn.run(job | dict(model=model))[\"energy\"])} ', end='')"
    )
    assert sorted(on_ranks(2, program=["-c", program])[1].split()) == ["-1", "-2"]


def test_ranks_with_different_jobs_take_different_cards(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", f"{ROOT / 'tests' / 'standin'}:{ROOT}")
    monkeypatch.setenv("STANDIN_DEVICES", "2")
    program = (
        "import standin.cards, tnsp_gpu as tn; from mpi4py import MPI\n"
        "job = {'lattice': {'kind': 'square', 'size': [1, 2]}, 'step': [{'method': 'measure'}]}\n"
        "model = {'name': 'heisenberg', 'J': 1 + MPI.COMM_WORLD.rank}\n"
        "result = tn.run(job | dict(model=model), device='cuda')\n"
        "print(f'{result[\"device\"]}{standin.cards.contexts} ', end='')"
    )
    assert sorted(on_ranks(2, program=["-c", program])[1].split()) == ["cuda:0{0}", "cuda:1{1}"]


@pytest.mark.parametrize("size", ["SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE"])
def test_one_task_under_pmix_does_not_start_mpi(job, size):
    """The MPICH wheel would abort the process."""
    done = tnsp("run", job, "--json", PMIX_RANK="0", PMIX_NAMESPACE="x", **{size: "1"})
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["ranks"] == 1


def test_without_mpi4py_the_ranks_refuse(job, tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('absent')")
    done = tnsp("run", job, PMI_SIZE="2", PYTHONPATH=str(tmp_path))
    assert done.returncode == 2
    assert 'install the extra "mpi"' in done.stderr
    assert not job.with_suffix(".out").exists()
