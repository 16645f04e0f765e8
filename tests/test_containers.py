"""The images and the Slurm scripts, as far as they go without a container engine or a cluster."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from support.jobs import ROOT, SMALL_JOB, small_job

import tnsp_gpu as tn
from tnsp_gpu.cli import main

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="images and clusters run Linux")


def stages():
    """For each stage of the Dockerfile, its instructions and their arguments."""
    text = re.sub(r"(?m)^#.*\n|\\\n", "", (ROOT / "Dockerfile").read_text())
    parts = re.split(r"(?m)^(?=FROM)", text.strip())[1:]
    return [re.findall(r"(?m)^(\w+) (.*)", part) for part in parts]


def test_the_recipe_and_the_dockerfile_build_the_same_image():
    recipe, (build, final) = (ROOT / "deploy" / "tnsp.def").read_text(), stages()
    sources = [name for word, rest in build if word == "COPY" for name in rest.split()[:-1]]
    assert re.findall(r"(?m)^ +(\S+) /opt/source/$", recipe) == sources
    assert re.findall(r"(?m)^!(.*)", (ROOT / ".dockerignore").read_text()) == sources
    assert re.findall(r"From: (.*)", recipe) == [stage[0][1].split()[0] for stage in (build, final)]
    assert dict(build)["RUN"] in recipe.replace("{{ DEVICE }}", "$DEVICE")
    assert dict(build)["ARG"] in recipe


SCRIPTS = {"requeue": "70", "array": "70_3", "mpi": "70"}


def submit(script, srun, folder, **settings):
    """Run a script with `srun` as the body of that command. Returns what it asked of scontrol."""
    for name, body in (("srun", srun), ("scontrol", "")):
        (folder / name).write_text(f'#!/bin/sh\nprintf "%s\\n" "$@" > "$0.log"\n{body}\n')
        (folder / name).chmod(0o755)
    numbers = {"JOB_ID": "70", "ARRAY_JOB_ID": "70", "ARRAY_TASK_ID": "3", "CPUS_PER_TASK": "2"}
    variables = {f"SLURM_{name}": value for name, value in numbers.items()} | settings
    variables["PATH"] = f"{folder}:{os.environ['PATH']}"
    command = ["bash", ROOT / "deploy" / f"{script}.sbatch", "a b.toml", "--device", "cpu"]
    status = subprocess.run(command, env=variables, timeout=60).returncode
    return status, [path.read_text().split() for path in folder.glob("scontrol.log")]


@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.parametrize(
    ("is_warned", "status", "is_requeued"),
    [
        (False, 1, False),
        (False, 137, False),
        (False, 75, True),
        (True, 137, True),
        (True, 0, False),
    ],
)
def test_a_script_requeues_only_a_stopped_run(script, is_warned, status, is_requeued, tmp_path):
    warning = f"trap 'sleep 0.05; exit {status}' USR1; sleep 0.05; kill -USR1 $PPID; "
    srun = warning + "for _ in $(seq 999); do sleep 0.01; done" if is_warned else f"exit {status}"
    requests = [["requeue", SCRIPTS[script]]] * is_requeued
    assert submit(script, srun, tmp_path) == (status, requests)


@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.parametrize(
    ("restarts", "settings", "is_requeued"),
    [("19", {}, True), ("20", {}, False), ("20", {"TNSP_MAX_RESTARTS": "21"}, True)],
)
def test_a_script_does_not_requeue_for_ever(
    script, restarts, settings, is_requeued, tmp_path, capfd
):
    found = submit(script, "exit 75", tmp_path, SLURM_RESTART_COUNT=restarts, **settings)
    assert found == (75, [["requeue", SCRIPTS[script]]] * is_requeued)
    assert ("longer --time" in capfd.readouterr().err) != is_requeued


@pytest.mark.parametrize(
    ("device", "packages"),
    [
        ("cpu", [".[mpi]", "mpich"]),
        ("cuda12", [".[mpi,cuda12]", "mpich", "nvmath-python[sysctk12]"]),
        ("cuda13", [".[mpi,cuda13]", "mpich", "nvmath-python"]),
    ],
)
def test_what_each_image_installs(device, packages, tmp_path):
    (programs := tmp_path / "bin").mkdir()
    for name in ("python3", "python"):
        (programs / name).write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
        (programs / name).chmod(0o755)
    command = ["sh", ROOT / "deploy" / "install.sh", device, tmp_path]
    words = subprocess.check_output(command, env={"PATH": f"{programs}:{os.defpath}"}, text=True)
    assert words.split("--no-cache-dir\n")[1].split("\n-I\n")[0].split("\n") == packages


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_script_starts_a_command_that_works(script, tmp_path, monkeypatch):
    assert submit(script, "", tmp_path) == (0, [])
    started = (tmp_path / "srun.log").read_text().splitlines()
    assert ("--mpi=pmi2" if script == "mpi" else "--mpi=none") in started
    (tmp_path / "a b.toml").write_text(SMALL_JOB)
    monkeypatch.chdir(tmp_path)
    assert main(started[started.index("tnsp") + 1 :]) == 0
    folder, bond_dim = ("a b-D3.out", 3) if script == "array" else ("a b.out", 2)
    assert tn.load(tmp_path / folder / "state.h5").bond_dim == bond_dim


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """The CPU image's instructions, with a new folder as the root of all that they write."""
    build, final = stages()
    root = tmp_path_factory.mktemp("build")
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    variables["PATH"] = f"{Path(sys.base_prefix, 'bin')}:{os.defpath}"
    ignored = re.findall(r"(?m)^\*\*/(.*)", (ROOT / ".dockerignore").read_text())
    for word, rest in build[1:]:
        rest = rest.replace("/opt/", f"{root}/opt/")
        if word == "ARG":
            variables[rest.partition("=")[0]] = "cpu"
        elif word == "WORKDIR":
            (folder := Path(rest)).mkdir(parents=True)
        elif word == "COPY":
            *sources, target = rest.split()
            for source in sources:
                copy(ROOT / source, folder / target, ignored)
        else:
            assert word == "RUN"
            subprocess.run(["sh", "-c", rest], cwd=folder, env=variables, check=True)
    shutil.rmtree(folder)

    settings = dict(final)
    assert settings["COPY"] == "--from=build /opt/tnsp /opt/tnsp"
    assert settings["USER"].partition(":")[0] not in ("0", "root")
    text = settings["ENV"].replace("/opt/", f"{root}/opt/").replace("$PATH", os.defpath)
    variables = dict(pair.split("=") for pair in text.split()) | {"HOME": "/"}
    return json.loads(settings["ENTRYPOINT"]), json.loads(settings["CMD"]), variables


def copy(source, target, ignored):
    if source.is_dir():
        shutil.copytree(source, target, ignore=shutil.ignore_patterns(*ignored))
    else:
        shutil.copy(source, target)


@pytest.fixture
def start(image, tmp_path):
    """As process 1 of a user with no name, who can write to the current folder only."""
    script = """
        mount --bind "$PWD" "$PWD" && cd "$PWD" && mount -o remount,bind,ro / &&
        exec unshare --map-user=54321 --map-group=54321 --pid --fork --kill-child "$@"
    """
    confined = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh"]
    trial = ["sh", "-c", 'echo $$ "$(id -u)"; test -w / || echo read-only']
    if not shutil.which("unshare") or subprocess.run([*confined, "true"], cwd=tmp_path).returncode:
        pytest.skip("needs user namespaces")
    assert subprocess.check_output([*confined, *trial], cwd=tmp_path) == b"1 54321\nread-only\n"
    entry, default, variables = image

    def start(*arguments):
        command = [*confined, *entry, *(arguments or default)]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, cwd=tmp_path, env=variables, **streams)

    return start


def output(process, status=0):
    printed, complaints = process.communicate(timeout=300)
    assert process.returncode == status, printed + complaints
    assert "Traceback" not in complaints
    return printed


@pytest.mark.install
def test_the_image_takes_a_new_user_from_init_to_pictures(start, tmp_path):
    assert "usage: tnsp" in output(start())
    assert "compiled kernel" in output(start("doctor", "--no-timing"))
    output(start("init"))
    result = json.loads(output(start("run", "job.toml", "--json")))
    assert result["energy_per_site"] == pytest.approx(-0.6694, abs=0.01)  # quantum Monte Carlo
    assert "job.out/overview.png" in output(start("plot", "job.out"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.out", "job.toml"]


@pytest.mark.install
def test_a_stopped_container_resumes(start, tmp_path):
    (tmp_path / "job.toml").write_text(SMALL_JOB + "\n[checkpoint]\ninterval = 0.2\n")
    command = ("run", "job.toml", "--json", "--set", "step.0.sweeps=1000")
    process = start(*command)
    while process.poll() is None and not (tmp_path / "job.out" / "progress.json").exists():
        time.sleep(0.02)
    (first,) = psutil.Process(process.pid).children()
    first.send_signal(signal.SIGTERM)
    output(process, 75)

    job = small_job()
    job["step"][0]["sweeps"] = 1000
    energy = json.loads(output(start(*command)))["energy"]
    assert energy == pytest.approx(tn.run(job)["energy"], abs=1e-10)
