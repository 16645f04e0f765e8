import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from tnsp_gpu.backend.cpu import resource_limits


@pytest.fixture(autouse=True)
def _outside_any_batch_job(monkeypatch):
    for name in list(os.environ):
        if name.startswith(("SLURM_", "OMPI_", "MPI_")) or name.endswith("_NUM_THREADS"):
            monkeypatch.delenv(name)


def groups(folder, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    return folder / "membership", folder


def headroom(folder, membership, files):
    return list(resource_limits.cgroup_headroom(*groups(folder, membership, files)))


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


@pytest.mark.parametrize(
    ("most", "high", "room"), [("max", 800, [500]), (900, 800, [500]), (700, 800, [400])]
)
def test_the_limit_that_throttles_counts_too(tmp_path, most, high, room):
    files = {"memory.max": most, "memory.high": high, "memory.current": 300}
    assert headroom(tmp_path, "0::/", files) == room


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
    assert list(resource_limits.cgroup_headroom(tmp_path / "absent", tmp_path)) == []


@pytest.mark.parametrize(
    ("membership", "files", "quotas"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, [2.5]),
        ("0::/docker/abc", {"cpu.max": "25000 50000"}, [0.5]),
        (
            "4:cpuset:/other\n3:cpu,cpuacct:/job",
            {
                "cpu/job/cpu.cfs_quota_us": 400_000,
                "cpu/job/cpu.cfs_period_us": 100_000,
                "cpu/cpu.cfs_quota_us": -1,
                "cpu/cpu.cfs_period_us": 100_000,
                "cpu/other/cpu.cfs_quota_us": 1000,
                "cpu/other/cpu.cfs_period_us": 100_000,
            },
            [4],
        ),
    ],
)
def test_quotas_of_both_versions(tmp_path, membership, files, quotas):
    assert list(resource_limits.cgroup_quotas(*groups(tmp_path, membership, files))) == quotas


@pytest.mark.parametrize(
    ("own", "quotas", "variables", "cores"),
    [
        (64, [], {}, 64),
        (6, [], {}, 6),
        (64, [8, 2.5], {}, 3),
        (64, [0.2], {}, 1),
        (64, [], {"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "16"}, 4),
        (64, [], {"SLURM_CPUS_ON_NODE": "16"}, 16),
        (64, [], {"SLURM_CPUS_PER_TASK": "many"}, 64),
        (64, [], {"MPI_LOCALNRANKS": "4"}, 16),
        (8, [], {"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, 8),
        (64, [8], {"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, 2),
        (64, [], {"MPI_LOCALNRANKS": "100"}, 1),
        *(
            (
                64,
                [],
                {
                    "SLURM_CPUS_ON_NODE": "12",
                    "SLURM_STEP_TASKS_PER_NODE": "4(x2),3",
                    "SLURM_NODEID": node,
                },
                cores,
            )
            for node, cores in [("1", 3), ("2", 4)]
        ),
    ],
    ids=str,
)
def test_the_cores_are_the_least_that_anything_grants(own, quotas, variables, cores, monkeypatch):
    monkeypatch.setattr(resource_limits, "visible_cores", lambda process=0: 64 if process else own)
    monkeypatch.setattr(resource_limits, "cgroup_quotas", lambda: quotas)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert resource_limits.usable_cores() == cores


def test_a_wrapper_is_not_taken_for_the_launcher(monkeypatch):
    bound, ancestors = {0: 8, 11: 8, 12: 32}, [SimpleNamespace(pid=11), SimpleNamespace(pid=12)]
    monkeypatch.setattr(psutil.Process, "parents", lambda _: ancestors)
    monkeypatch.setattr(resource_limits, "visible_cores", lambda process=0: bound[process])
    monkeypatch.setattr(resource_limits, "cgroup_quotas", list)
    monkeypatch.setenv("MPI_LOCALNRANKS", "4")
    assert resource_limits.usable_cores() == 8


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({}, 0),
        ({"SLURM_MEM_PER_NODE": "4096"}, 4096),
        ({"SLURM_MEM_PER_NODE": "0"}, 0),
        ({"SLURM_MEM_PER_CPU": "500", "SLURM_CPUS_ON_NODE": "8", "SLURM_CPUS_PER_TASK": "2"}, 4000),
        ({"SLURM_MEM_PER_CPU": "500", "SLURM_CPUS_PER_TASK": "2"}, 1000),
        ({"SLURM_MEM_PER_GPU": "9000", "SLURM_GPUS_ON_NODE": "2"}, 18000),
    ],
    ids=str,
)
def test_slurms_memory(variables, mebibytes, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert resource_limits.slurm_memory() == mebibytes * 2**20


@pytest.mark.skipif(resource_limits.visible_cores() < 2, reason="needs a core to give up")
@pytest.mark.parametrize(("chosen", "threads"), [({}, 1), ({"OMP_NUM_THREADS": "2"}, 2)])
def test_blas_starts_within_the_allocation_unless_told_otherwise(chosen, threads):
    code = (
        "import tnsp_gpu.backend, threadpoolctl; "
        "print(threadpoolctl.threadpool_info()[0]['num_threads'])"
    )
    variables = os.environ | {"SLURM_CPUS_PER_TASK": "1"} | chosen
    assert int(subprocess.check_output([sys.executable, "-c", code], env=variables)) == threads


def test_ranks_share_the_cores_once_and_leave_nothing_that_blocks_a_requeued_job():
    mpiexec = Path(sys.executable).with_name("mpiexec")
    if sys.platform != "linux" or not mpiexec.exists():
        pytest.skip("needs the mpich wheel, on Linux")
    code = """if True:
        import os, pathlib, re
        from tnsp_gpu.backend import ranks
        from tnsp_gpu.backend.cpu import resource_limits
        os.sched_getaffinity, resource_limits.cgroup_quotas = lambda _: set(range(8)), list
        cores = ranks.world().cores
        mapped = re.findall(r"/dev/shm/mpich_shm\\S+", pathlib.Path("/proc/self/maps").read_text())
        os.write(1, b"%d %d\\n" % (cores, sum(map(os.path.exists, mapped))))
    """
    printed = subprocess.check_output([mpiexec, "-n", "2", sys.executable, "-c", code], timeout=120)
    assert printed == b"4 0\n4 0\n"
