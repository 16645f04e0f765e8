"""The part of the machine that a container, a batch system or an MPI launcher grants."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

# The files with a control group's limits and usage, and its statistic for reclaimable cache.
# Past memory.high a process is not killed, but slowed to a crawl.
_MEMORY_FILES = {
    1: (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_inactive_file"),
    2: (("memory.max", "memory.high"), "memory.current", "inactive_file"),
}
# Between them, these hold the CPU time that is allowed in each period, and the period.
_QUOTA_FILES = {1: ("cpu.cfs_quota_us", "cpu.cfs_period_us"), 2: ("cpu.max",)}


def visible_cores(process: int = 0) -> int:
    """Those that a process may be scheduled on."""
    try:
        return len(os.sched_getaffinity(process))
    except (AttributeError, OSError):  # not Linux, or not our process
        return os.cpu_count() or 1


def usable_cores() -> int:
    """This process's share of the cores, or of the time on them."""
    ranks = local_ranks()
    shared = [*map(ceil, cgroup_quotas()), _number("SLURM_CPUS_ON_NODE")]
    if ranks > 1:  # the launcher may or may not have bound each rank to cores of its own
        shared.append(_launcher_cores())
    shares = [max(cores // ranks, 1) for cores in shared if cores]
    return min(filter(None, [visible_cores(), _number("SLURM_CPUS_PER_TASK"), *shares]))


def _launcher_cores() -> int:
    """The parent may be a wrapper, such as Apptainer, that is bound as this process is."""
    import psutil

    return max((visible_cores(parent.pid) for parent in psutil.Process().parents()[:2]), default=0)


def local_ranks() -> int:
    """The processes that the launcher started on this machine, known without loading MPI."""
    if count := _number("OMPI_COMM_WORLD_LOCAL_SIZE") or _number("MPI_LOCALNRANKS"):
        return count
    node = _number("SLURM_NODEID")
    layout = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")  # "4(x2),3" is 4, 4 and 3
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", layout):
        node -= int(nodes or 1)
        if node < 0:
            return max(int(tasks), 1)
    return 1


def slurm_memory() -> int:
    """The bytes granted to all of the job's processes on this machine; 0 for no limit."""
    cores = _number("SLURM_CPUS_ON_NODE") or max(_number("SLURM_CPUS_PER_TASK"), 1) * local_ranks()
    mebibytes = (
        _number("SLURM_MEM_PER_NODE")
        or _number("SLURM_MEM_PER_CPU") * cores
        or _number("SLURM_MEM_PER_GPU") * _number("SLURM_GPUS_ON_NODE")
    )
    return mebibytes * 2**20


def cgroup_quotas(membership: Path = _MEMBERSHIP, mount: Path = _MOUNT) -> Iterator[float]:
    """The cores' worth of time that each control group allows."""
    for folder, version in _control_groups("cpu", membership, mount):
        try:
            text = " ".join((folder / name).read_text() for name in _QUOTA_FILES[version])
            quota, period = map(int, text.split())
        except (OSError, ValueError):  # no such group here, or a quota of "max"
            continue
        if quota > 0 and period > 0:
            yield quota / period


def cgroup_headroom(membership: Path = _MEMBERSHIP, mount: Path = _MOUNT) -> Iterator[int]:
    """The memory left in each control group."""
    for folder, version in _control_groups("memory", membership, mount):
        limit_files, usage_file, cache_key = _MEMORY_FILES[version]
        try:
            limit = min(_byte_limits(folder, limit_files))
            usage = int((folder / usage_file).read_text())
        except (OSError, ValueError):  # no such group here, or no limit
            continue
        try:
            statistics = (folder / "memory.stat").read_text().split()
            cache = int(statistics[statistics.index(cache_key) + 1])
        except (OSError, ValueError):  # some sandboxes enforce a limit and keep no statistics
            cache = 0
        yield max(limit - usage + cache, 0)


def _byte_limits(folder: Path, names: tuple[str, ...]) -> Iterator[int]:
    for name in names:
        with suppress(OSError, ValueError):  # it may be absent, or "max"
            yield int((folder / name).read_text())


def _control_groups(controller: str, membership: Path, mount: Path) -> Iterator[tuple[Path, int]]:
    """The folder and version of each group that holds this process, from the inside out."""
    try:
        lines = os.fsdecode(membership.read_bytes())
    except OSError:
        return
    for controllers, group in re.findall(r"^\d+:([^:\n]*):/*(.*)$", lines, re.MULTILINE):
        if not controllers or controller in controllers.split(","):
            root, version = (mount / controller, 1) if controllers else (mount, 2)
            for folder in (Path(group), *Path(group).parents):
                yield root / folder, version


def _number(variable: str) -> int:
    """0 if it is not set."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
