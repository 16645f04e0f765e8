import json
import os
import pty
import subprocess
import sys

import pytest
from support.jobs import EXAMPLES, SMALL_JOB, tnsp

from tnsp_gpu.cli import main


@pytest.fixture
def job(tmp_path):
    path = tmp_path / "Néel runs" / "job.toml"
    path.parent.mkdir()
    path.write_text(SMALL_JOB)
    return path


def test_a_run_prints_its_energy_and_fills_the_default_folder(job, device):
    done = tnsp("run", job, "--device", device, "--threads", 1, PYTHONIOENCODING="ascii")
    assert done.returncode == 0, done.stderr
    result = json.loads((job.parent / "job.out" / "result.json").read_text())
    assert f"{result['energy_per_site']:.8f}" in done.stdout
    assert (job.parent / "job.out" / "state.h5").is_file()
    assert "sweep 5/5" in done.stderr
    assert "\x1b" not in done.stderr


def test_json_is_all_that_goes_to_standard_output(job, tmp_path, capsys):
    assert (
        main(["run", str(job), "--json", "--out", str(tmp_path), "--set", "state.bond_dim=3"]) == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert result == json.loads((tmp_path / "result.json").read_text())
    assert result["job"]["state"]["bond_dim"] == 3


def test_threads_are_limited_during_the_run(job, capsys):
    assert main(["run", str(job), "--json", "--threads", "1"]) == 0
    assert json.loads(capsys.readouterr().out)["backend"]["threads"] == "1"


def test_a_path_in_the_job_starts_from_the_job_file(job, tmp_path):
    assert main(["run", str(job)]) == 0
    assert (
        main(["run", str(job), "--set", "state.load=job.out/state.h5", "--out", str(tmp_path)]) == 0
    )


def test_an_estimate_and_a_missed_tolerance_say_so(job, capsys):
    settings = ["--set", "step.1.contraction=local", "--set", "step.0.tolerance=1e-12"]
    assert main(["run", str(job), *settings]) == 0
    summary = capsys.readouterr().out
    assert "an estimate" in summary
    assert "NOT CONVERGED" in summary


def test_a_terminal_gets_a_bar(job):
    reader, writer = pty.openpty()
    command = [sys.executable, "-m", "tnsp_gpu", "run", job]
    environment = os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "utf-8"}
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=writer, env=environment, check=True)
    shown = os.read(reader, 1 << 16).decode(errors="replace")
    os.close(reader)
    os.close(writer)
    assert "━" in shown


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (["--set", "state.bond_dims=3"], 2, "did you mean 'bond_dim'"),
        (["--device", "gpu"], 2, "unknown device 'gpu'"),
        (["--memory", "much"], 2, "'much' is no amount of memory"),
        (["--threads", "0"], 2, "at least 1"),
        (["--memory", "10MB"], 1, "MB of memory on cpu, and the limit is 10 MB"),
        (["--set", "state.bond_dim=100000", "--dry-run"], 1, "PB of memory"),
    ],
)
def test_refusals_are_one_message_and_write_nothing(options, status, message, job, capsys):
    assert main(["run", str(job), *options]) == status
    printed = capsys.readouterr()
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert list(job.parent.iterdir()) == [job]


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_passes_its_dry_run(example, tmp_path, capsys):
    assert main(["run", str(example), "--dry-run", "--out", str(tmp_path / "out")]) == 0
    assert "peak memory" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("memory", [[], ["--memory", "150MB"]])
def test_the_dry_run_bounds_the_peak_of_the_whole_process(memory, tmp_path):
    settings = ["--set", "step.0.tau=0.1", "--set", "step.0.sweeps=3", "--device", "cpu"]
    command = ["run", EXAMPLES / "paper.toml", "--json", "--out", tmp_path, *settings, *memory]
    predicted = json.loads(tnsp(*command, "--dry-run").stdout)["peak_memory_bytes"]
    measured = json.loads(tnsp(*command).stdout)["peak_memory_bytes"]
    assert measured <= predicted <= (150e6 if memory else 2 * measured)
