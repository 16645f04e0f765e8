"""How much host memory the process holds, and how much more it may take."""

import sys
from collections.abc import Iterator
from pathlib import Path

# The files with a control group's limit and usage, and its statistic for reclaimable cache.
_CGROUP_V2 = ("memory.max", "memory.current", "inactive_file")
_CGROUP_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def resident_memory() -> int:
    import psutil

    return int(psutil.Process().memory_info().rss)


def peak_resident_memory() -> int:
    if sys.platform == "linux":
        # Unlike getrusage, this does not inherit the peak of the parent process.
        status = Path("/proc/self/status").read_text()
        if "VmHWM:" in status:
            return int(status.split("VmHWM:")[1].split()[0]) * 1024
    if sys.platform == "win32":
        import psutil

        return int(psutil.Process().memory_info().peak_wset)
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def free_memory() -> int:
    """What the machine has free, or the container or batch allocation if that is less."""
    import psutil

    return min([int(psutil.virtual_memory().available), *cgroup_headroom()])


def cgroup_headroom(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """The room left in each control group that holds this process."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, files = (mount / "memory", _CGROUP_V1) if controllers else (mount, _CGROUP_V2)
        relative = Path(group.lstrip("/"))
        for folder in (relative, *relative.parents):
            room = _headroom(root / folder, *files)
            if room is not None:
                yield room


def _headroom(folder: Path, limit_file: str, usage_file: str, cache_key: str) -> int | None:
    try:
        limit = int((folder / limit_file).read_text())
        usage = int((folder / usage_file).read_text())
    except (OSError, ValueError):  # no such group here, or a limit of "max"
        return None
    try:
        statistics = (folder / "memory.stat").read_text().split()
        cache = int(statistics[statistics.index(cache_key) + 1])
    except (OSError, ValueError):  # some sandboxes enforce a limit and keep no statistics
        cache = 0
    return max(limit - usage + cache, 0)
