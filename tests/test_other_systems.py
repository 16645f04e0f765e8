"""Windows, macOS and a machine without a compiler, as far as mocks can stand for them."""

import os
import signal
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from support.jobs import ROOT, SMALL_JOB, launched

from tnsp_gpu import files
from tnsp_gpu.cli import main
from tnsp_gpu.job.output import locking
from tnsp_gpu.job.running.signals import Signals


@pytest.fixture
def job(tmp_path):
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    return tmp_path / "job.toml"


@pytest.fixture
def windows(monkeypatch):
    """No flock, no folder that opens, and no file that is removed or renamed while it is open."""

    def refusing(function, is_refused):
        def call(*arguments, **options):
            if any(isinstance(path, str | Path) and is_refused(Path(path)) for path in arguments):
                raise PermissionError(13, "The process cannot access the file")
            return function(*arguments, **options)

        return call

    def is_open(path):
        return str(path.resolve()) in {file.path for file in psutil.Process().open_files()}

    for module in (files, locking):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))
    for name in ("unlink", "replace"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name), is_open))
    monkeypatch.setattr(os, "open", refusing(os.open, Path.is_dir))


def test_on_windows_a_run_ends_well_and_leaves_no_lock(job, windows, capsys):
    assert main(["run", str(job)]) == 0
    assert "result.json" in capsys.readouterr().out
    left = sorted(path.name for path in job.with_suffix(".out").iterdir())
    assert left == ["result.json", "state.h5"]


def test_on_windows_a_stopped_run_keeps_its_status(job, windows, monkeypatch):
    def interrupted(signals, check=Signals.check):
        signals._received = signal.SIGINT
        check(signals)

    monkeypatch.setattr(Signals, "check", interrupted)
    assert main(["run", str(job)]) == 75


def test_on_windows_a_lock_that_another_program_has_open_is_left(tmp_path, windows):
    with locking.locked(tmp_path):
        reader = (tmp_path / ".lock").open()
    reader.close()
    assert (tmp_path / ".lock").exists()


@pytest.mark.parametrize("lets_go", [True, False])
def test_on_windows_a_write_waits_a_while_for_a_reader(lets_go, tmp_path, windows, monkeypatch):
    (path := tmp_path / "progress.json").write_text("old")
    with path.open() as reader:
        pause = SimpleNamespace(sleep=lambda _: lets_go and reader.close())
        monkeypatch.setattr(files, "time", pause)
        outcome = nullcontext() if lets_go else pytest.raises(PermissionError)
        with outcome, files.replacing(path) as scratch:
            scratch.write_text("new")
    assert path.read_text() == ("new" if lets_go else "old")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(("system", "passed"), [("Darwin", 1), ("Linux", 0)])
def test_only_on_apple_silicon_is_a_warning_of_matmul_no_failure(system, passed, tmp_path):
    (tmp_path / "test_warnings.py").write_text(
        "import numpy as np\n"
        "huge = np.full((2, 2), 1e200)\n"
        "def test_product(): huge @ huge\n"
        "def test_other(): huge * huge\n"
    )
    program = (
        f"import platform, pytest; platform.system = lambda: {system!r}\n"
        "platform.machine = lambda: 'arm64'; pytest.main()"
    )
    options = ["-q", "-c", ROOT / "pyproject.toml", "-p", "conftest", "-p", "no:cacheprovider"]
    printed = subprocess.check_output(
        [sys.executable, "-c", program, *options, tmp_path],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (ROOT, ROOT / "tests")))},
        text=True,
    )
    assert printed.splitlines()[-1].startswith(f"{2 - passed} failed" + ", 1 passed" * passed)


@pytest.mark.parametrize("is_compiled", [True, False])
def test_a_run_says_once_that_the_kernels_are_missing(is_compiled, job):
    if is_compiled:
        pytest.importorskip("tnsp_gpu.backend.cpu._native")
    absent = "" if is_compiled else "sys.modules['tnsp_gpu.backend.cpu._native'] = None"
    program = f"import sys\n{absent}\nfrom tnsp_gpu.cli import main\nsys.exit(main())"
    with launched("run", job, program=["-c", program]) as process:
        log = process.communicate(timeout=120)[1]
    assert process.returncode == 0
    assert log.count("kernels were not compiled") == (not is_compiled)
