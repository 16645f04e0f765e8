"""The memory that `ulimit -v` and `ulimit -d` leave. They count what is mapped, used or not."""

import logging
import sys
from collections.abc import Iterator
from typing import NamedTuple

from tnsp_gpu.units import format_bytes

_MEBIBYTE = 1 << 20
# What is mapped after a job is planned, measured with the wheels for x86-64. Every job needs HDF5,
# cotengra and a buffer for OpenBLAS. Only a fall-back needs SciPy, which has its own OpenBLAS.
_LATE_LIBRARIES, _SCIPY = 72 * _MEBIBYTE, 128 * _MEBIBYTE
# Each further core has a thread in our two pools and in SciPy's OpenBLAS, and two more buffers.
_STACKS_PER_CORE, _BUFFERS_PER_CORE = 3, 64 * _MEBIBYTE
_USUAL_STACK = 8 * _MEBIBYTE


class _Kind(NamedTuple):
    option: str
    resource: str
    usage: str
    """psutil's name for what it counts."""
    arenas_per_core: int
    """What malloc sets aside for the threads of our pools."""


_KINDS = (_Kind("-v", "RLIMIT_AS", "vms", 128 * _MEBIBYTE), _Kind("-d", "RLIMIT_DATA", "data", 0))
_least_unused: dict[_Kind, int] = {}


def headroom() -> Iterator[int]:
    """The bytes of arrays that each of the limits still allows."""
    if sys.platform != "linux":  # the others have no such limits, or do not enforce them
        return
    import resource

    import psutil

    for kind in _KINDS:
        limit = resource.getrlimit(getattr(resource, kind.resource))[0]
        if limit == resource.RLIM_INFINITY:
            continue
        usage, is_new = psutil.Process().memory_info(), kind not in _least_unused
        mapped = getattr(usage, kind.usage)
        # The reserve is counted from the least that was ever mapped and not resident, so that
        # libraries and threads use it up as they come, and are not counted twice.
        unused = _least_unused[kind] = min(mapped - usage.rss, _least_unused.get(kind, mapped))
        stack = resource.getrlimit(resource.RLIMIT_STACK)[0]
        reserve = _reserve(kind, stack if stack > 0 else _USUAL_STACK, limit - unused)
        room = max(limit - max(mapped, usage.rss + unused + reserve), 0)
        if is_new and room < psutil.virtual_memory().available:
            logging.getLogger("tnsp_gpu").info(
                "ulimit %s allows %s, of which libraries and threads leave %s for the work",
                kind.option,
                format_bytes(limit),
                format_bytes(room),
            )
        yield room


def _reserve(kind: _Kind, stack: int, room: int) -> int:
    from tnsp_gpu.backend.cpu.threads import thread_count  # which needs the allocation first

    per_core = _STACKS_PER_CORE * stack + _BUFFERS_PER_CORE + kind.arenas_per_core
    # Few jobs need all of this, and the pools can do with fewer threads. So it must not shut a
    # small job out, under a low limit or on a machine with many cores.
    wanted = _SCIPY + (thread_count() - 1) * per_core
    return _LATE_LIBRARIES + min(wanted, max(room - _LATE_LIBRARIES, 0) // 2)
