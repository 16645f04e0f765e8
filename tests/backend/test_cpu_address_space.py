"""Jobs under `ulimit -v` and `ulimit -d`."""

import json
import sys
from types import SimpleNamespace

import psutil
import pytest
from support.jobs import launched

from tnsp_gpu.backend import limit_threads
from tnsp_gpu.backend.cpu import address_space

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limits")

MEBIBYTE = 1 << 20
TORUS = """
lattice = { kind = "square", size = [4, 4], boundary = "periodic" }
model = { name = "heisenberg" }
state = { init = "random" }
step = [{ method = "simple_update", sweeps = 1, tau = 0.1 }]
"""


@pytest.fixture
def run_under(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    (job := tmp_path / "job.toml").write_text(TORUS)

    def run(option, bond_dim, *options, kibibytes=800_000):
        shell = ["sh", "-c", f'ulimit {option} {kibibytes} && exec "$@"', "sh"]
        arguments = ("--device", "cpu", "--json", "--set", f"state.bond_dim={bond_dim}", *options)
        with launched("run", job, *arguments, launcher=shell) as process:
            printed, log = process.communicate(timeout=300)
        return process.returncode, printed, log

    return run


@pytest.mark.parametrize("option", ["-v", "-d"])
def test_a_job_beyond_the_limit_is_refused_before_any_work(run_under, option, tmp_path):
    status, _, log = run_under(option, 36)
    assert status == 1
    assert f"ulimit {option} allows 819 MB" in log
    assert "of memory on cpu, and the limit is" in log
    assert not (tmp_path / "job.out").exists()


@pytest.mark.parametrize("option", ["-v", "-d"])
def test_the_largest_job_that_is_accepted_runs(run_under, option):
    accepted, refused = 12, 28
    while refused - accepted > 1:
        middle = (accepted + refused) // 2
        fits = run_under(option, middle, "--dry-run")[0] == 0
        accepted, refused = (middle, refused) if fits else (accepted, middle)
    status, printed, log = run_under(option, accepted)
    assert status == 0, log
    assert json.loads(printed)["job"]["state"]["bond_dim"] > 12


def test_a_small_job_runs_under_a_low_limit(run_under):
    status, _, log = run_under("-v", 2, kibibytes=500_000)
    assert status == 0, log


@pytest.fixture
def room(monkeypatch):
    """The mebibytes left under `ulimit -v` of 4096, from those that are mapped and resident."""
    import resource

    limits = {resource.RLIMIT_AS: 4096 * MEBIBYTE}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, -1), -1))
    monkeypatch.setattr(address_space, "_least_unused", {})

    def room(mapped, resident, threads=1):
        usage = SimpleNamespace(vms=mapped * MEBIBYTE, rss=resident * MEBIBYTE)
        monkeypatch.setattr(psutil.Process, "memory_info", lambda _: usage)
        with limit_threads(threads):
            (left,) = address_space.headroom()
        return left // MEBIBYTE

    return room


def test_what_is_mapped_later_uses_up_the_reserve(room):
    at_first = room(150, 50)
    assert at_first < 4096 - 150 - 100
    assert room(250, 50) == at_first
    assert room(350, 150) == at_first - 100
    assert room(3000, 150) == 1096
    assert room(5000, 150) == 0


def test_threads_take_a_share_but_leave_room_on_a_large_machine(room):
    assert room(150, 50) > room(150, 50, threads=2) > room(150, 50, threads=32) > 1500
