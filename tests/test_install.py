"""The package, installed outside the checkout in each of the ways that users have."""

import json
import os
import subprocess
import sys
import zipfile

import pytest
from support.jobs import ROOT, SMALL_JOB, small_job

import tnsp_gpu as tn

pytestmark = pytest.mark.install


def call(*command, cwd=None, **variables):
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        command, cwd=cwd, env=inherited | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A source archive of the last commit, and the wheel that is built from it."""
    folder = tmp_path_factory.mktemp("built")
    call("git", "clone", "--quiet", ROOT, folder / "source")
    call(sys.executable, "-m", "build", "--outdir", folder, folder / "source")
    return {"wheel": next(folder.glob("*.whl")), "sdist": next(folder.glob("*.tar.gz"))}


@pytest.fixture(scope="module")
def programs(tmp_path_factory, built):
    """The `bin` folder of a new environment with the declared dependencies only."""
    folder = tmp_path_factory.mktemp("environment")
    call(sys.executable, "-m", "venv", folder)
    call(folder / "bin" / "pip", "install", "--no-compile", built["wheel"])
    return folder / "bin"


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_an_installed_package_runs_a_job(source, built, programs, tmp_path):
    """Without a compiler, from source: the wheel has shown that these same sources compile."""
    has_compiler = source == "wheel"
    compilers = {} if has_compiler else {"CC": "false", "CXX": "false"}
    origin = f"git+{ROOT.as_uri()}" if source == "git" else built[source]
    options = ("--force-reinstall", "--no-deps", "--no-cache-dir")
    call(programs / "pip", "install", *options, origin, **compilers)

    (tmp_path / "job.toml").write_text(SMALL_JOB)
    result = json.loads(call(programs / "tnsp", "run", "job.toml", "--json", cwd=tmp_path))
    assert result["energy"] == pytest.approx(tn.run(small_job())["energy"], abs=1e-10)
    report = call(programs / "tnsp", "doctor", "--no-timing", cwd=tmp_path)
    assert ("compiled kernel" if has_compiler else "the kernel was not compiled") in report


def test_the_installed_wheel_finds_its_cuda_kernels(built, programs, tmp_path):
    call(programs / "pip", "install", "--force-reinstall", "--no-deps", built["wheel"])
    command = (programs / "tnsp", "doctor", "--device", "cuda", "--no-timing")
    report = call(*command, cwd=tmp_path, PYTHONPATH=str(ROOT / "tests" / "standin"))
    assert "tiled kernel" in report
    assert "one-pass kernel" in report


def test_the_wheel_holds_the_package_and_its_kernels_only(built):
    names = zipfile.ZipFile(built["wheel"]).namelist()
    assert {
        "tnsp_gpu/py.typed",
        "tnsp_gpu/job/input/template.toml",
        "tnsp_gpu/kernels/permute.cu",
        "tnsp_gpu/kernels/module.cpp",
    } <= set(names)
    assert all(name.startswith(("tnsp_gpu/", "tnsp_gpu-")) for name in names)
