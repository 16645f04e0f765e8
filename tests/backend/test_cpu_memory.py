from types import SimpleNamespace

import pytest

from tnsp_gpu.backend import HOST
from tnsp_gpu.backend.cpu import memory, resource_limits


def test_free_memory_respects_the_tightest_group(monkeypatch):
    monkeypatch.setattr(resource_limits, "cgroup_headroom", lambda: [900, 40])
    assert memory.free_memory() == 40


def test_slurms_grant_counts_what_all_ranks_hold(monkeypatch):
    monkeypatch.setattr(resource_limits, "slurm_memory", lambda: 1000)
    monkeypatch.setattr(resource_limits, "local_ranks", lambda: 3)
    monkeypatch.setattr(memory, "resident_memory", lambda: 200)
    assert memory.free_memory() == 400


@pytest.mark.parametrize(("limit", "available"), [(None, 1000), (5000, 1000), (500, 200), (1, 0)])
def test_the_limit_counts_what_the_process_holds(monkeypatch, limit, available):
    monkeypatch.setattr(memory, "recent_capacity", lambda: 1300)
    monkeypatch.setattr(memory, "resident_memory", lambda: 300)
    monkeypatch.setattr(HOST, "memory_limit", limit)
    HOST.used_memory()  # drops spare blocks
    assert HOST.available_memory() == available


def test_the_capacity_is_read_again_after_a_second(monkeypatch):
    monkeypatch.setattr(memory, "resident_memory", lambda: 300)
    found = []
    for now, free in ((-9.9, 1000), (-9.1, 500), (-8.9, 200)):
        monkeypatch.setattr(memory, "time", SimpleNamespace(monotonic=lambda now=now: now))
        monkeypatch.setattr(memory, "free_memory", lambda free=free: free)
        found.append(memory.recent_capacity())
    assert found == [1300, 1300, 500]


def test_the_peak_is_in_bytes():
    assert memory.resident_memory() / 2 < HOST.peak_memory() < 1 << 40
