"""How much host memory the process holds, and how much more it may take."""

import sys
import time
from functools import lru_cache
from pathlib import Path

from tnsp_gpu.backend.cpu import address_space, resource_limits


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

    rooms = [int(psutil.virtual_memory().available), *resource_limits.cgroup_headroom()]
    rooms += address_space.headroom()
    if granted := resource_limits.slurm_memory():
        # Slurm may enforce this by polling, with no control group. The ranks hold about the same.
        rooms.append(max(granted - resource_limits.local_ranks() * resident_memory(), 0))
    return min(rooms)


def recent_capacity() -> int:
    """What is free plus what the process holds. Slow to find, so up to a second old."""
    return _capacity(int(time.monotonic()))


@lru_cache(maxsize=1)
def _capacity(_second: int) -> int:
    return free_memory() + resident_memory()
