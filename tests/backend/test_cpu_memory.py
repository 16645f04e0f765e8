import pytest

from tnsp_gpu.backend import HOST
from tnsp_gpu.backend.cpu import allocation, memory


def test_free_memory_respects_the_tightest_group(monkeypatch):
    monkeypatch.setattr(allocation, "cgroup_headroom", lambda: [900, 40])
    assert memory.free_memory() == 40


def test_slurms_grant_counts_what_all_ranks_hold(monkeypatch):
    monkeypatch.setattr(allocation, "slurm_memory", lambda: 1000)
    monkeypatch.setattr(allocation, "local_ranks", lambda: 3)
    monkeypatch.setattr(memory, "resident_memory", lambda: 200)
    assert memory.free_memory() == 400


@pytest.mark.parametrize(("limit", "available"), [(None, 1000), (5000, 1000), (500, 200), (1, 0)])
def test_the_limit_counts_what_the_process_holds(monkeypatch, limit, available):
    monkeypatch.setattr(memory, "free_memory", lambda: 1000)
    monkeypatch.setattr(memory, "resident_memory", lambda: 300)
    monkeypatch.setattr(HOST, "memory_limit", limit)
    assert HOST.available_memory() == available


def test_the_peak_is_in_bytes():
    assert memory.resident_memory() / 2 < HOST.peak_memory() < 1 << 40
