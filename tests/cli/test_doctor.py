import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tnsp_gpu.backend import HOST
from tnsp_gpu.cli import doctor

ROOT = Path(__file__).parents[2]
SCRIPT = """
import argparse, sys
from tnsp_gpu.cli import doctor
parser = argparse.ArgumentParser()
doctor.add_arguments(parser)
sys.exit(doctor.run(parser.parse_args()))
"""


def run(*arguments):
    parser = argparse.ArgumentParser()
    doctor.add_arguments(parser)
    return doctor.run(parser.parse_args(arguments))


def run_with_standin(*arguments, **variables):
    path = os.pathsep.join([str(ROOT / "tests/standin"), str(ROOT)])
    return subprocess.run(
        [sys.executable, "-c", SCRIPT, "--no-timing", *arguments],
        env=os.environ | {"PYTHONPATH": path} | variables,
        capture_output=True,
        text=True,
    )


def test_json_holds_checks_and_timings(device, capsys):
    assert run("--device", device, "--json") == 0
    report = json.loads(capsys.readouterr().out)
    (examined,) = report["devices"]
    assert (report["ok"], examined["device"]) == (True, device)
    assert {"numpy", "python", "tnsp-gpu"} <= report["versions"].keys()
    assert {"svd", "contraction"} <= {check["primitive"] for check in examined["checks"]}
    assert {timing["operation"] for timing in examined["timings"]} == {"gemm", "permutation", "svd"}


def test_the_text_names_the_permutation_path(capsys):
    assert run("--device", "cpu") == 0
    text = capsys.readouterr().out
    assert HOST.describe()["permutation"] in text
    assert "GFLOP/s" in text


@pytest.mark.parametrize("options", [(), ("--json",)])
def test_a_mismatch_fails(monkeypatch, capsys, options):
    monkeypatch.setattr(HOST, "cholesky", lambda matrices: matrices * float("nan"))
    assert run("--device", "cpu", *options) == 1
    text = capsys.readouterr().out
    assert not json.loads(text)["ok"] if options else "cholesky in float64" in text


def test_having_no_gpu_is_healthy_and_explained():
    done = run_with_standin(STANDIN_DRIVER="0")
    assert done.returncode == 0
    assert "No GPU is usable: the NVIDIA driver is missing" in done.stdout


def test_asking_for_a_gpu_that_is_not_there():
    done = run_with_standin("--device", "cuda", STANDIN_DRIVER="0")
    assert (done.returncode, done.stdout) == (2, "")
    assert "driver is missing" in done.stderr


def test_every_card_is_examined():
    done = run_with_standin("--json", STANDIN_DEVICES="2")
    devices = json.loads(done.stdout)["devices"]
    assert done.returncode == 0
    assert [device["device"] for device in devices] == ["cpu", "cuda:0", "cuda:1"]
    assert devices[2]["description"]["hardware"].startswith("stand-in")


def test_a_card_that_does_not_start_fails():
    done = run_with_standin(STANDIN_MEMORY="100")
    assert done.returncode == 1
    assert "FAILED on cuda:0" in done.stdout
