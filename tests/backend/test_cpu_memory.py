import pytest

from tnsp_gpu.backend import HOST
from tnsp_gpu.backend.cpu import memory


def headroom(folder, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    return list(memory.cgroup_headroom(folder / "membership", folder))


def test_version_2_reads_every_ancestor_and_counts_cache_as_free(tmp_path):
    files = {
        "jobs/7/step/memory.max": "max",
        "jobs/7/step/memory.current": 10,
        "jobs/7/memory.max": 1000,
        "jobs/7/memory.current": 700,
        "jobs/7/memory.stat": "anon 500\ninactive_file 150",
        "jobs/memory.max": 5000,
        "jobs/memory.current": 4900,
        "jobs/memory.stat": "anon 4900",
    }
    assert headroom(tmp_path, "0::/jobs/7/step", files) == [450, 100]


def test_version_1_reads_only_the_memory_controller(tmp_path):
    files = {
        "memory/job/memory.limit_in_bytes": 1000,
        "memory/job/memory.usage_in_bytes": 600,
        "memory/job/memory.stat": "inactive_file 1\ntotal_inactive_file 50",
        "memory/other/memory.limit_in_bytes": 1,
        "memory/other/memory.usage_in_bytes": 0,
    }
    assert headroom(tmp_path, "5:cpu,cpuacct:/other\n4:memory:/job\n0::/", files) == [450]


@pytest.mark.parametrize(("usage", "room"), [(300, 700), (1200, 0)])
def test_a_container_sees_its_group_at_the_root_and_may_have_no_statistics(tmp_path, usage, room):
    files = {"memory.max": 1000, "memory.current": usage}
    assert headroom(tmp_path, "0::/docker/abc", files) == [room]


def test_a_system_without_control_groups_has_no_limit(tmp_path):
    assert list(memory.cgroup_headroom(tmp_path / "absent", tmp_path)) == []


def test_free_memory_respects_the_tightest_group(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_headroom", lambda: [900, 40])
    assert memory.free_memory() == 40


@pytest.mark.parametrize(("limit", "available"), [(None, 1000), (5000, 1000), (500, 200), (1, 0)])
def test_the_limit_counts_what_the_process_holds(monkeypatch, limit, available):
    monkeypatch.setattr(memory, "free_memory", lambda: 1000)
    monkeypatch.setattr(memory, "resident_memory", lambda: 300)
    monkeypatch.setattr(HOST, "memory_limit", limit)
    assert HOST.available_memory() == available


def test_the_peak_is_in_bytes():
    assert memory.resident_memory() / 2 < HOST.peak_memory() < 1 << 40
