"""The current card, and each card's memory pool."""

import gc
import threading
from collections import defaultdict

from standin import config

_GRANULE = 512


class CUDARuntimeError(RuntimeError):
    def __init__(self, status, name):
        super().__init__(name)
        self.status = status


class OutOfMemoryError(MemoryError):
    pass


class _Current(threading.local):
    card = 0


class Pool:
    """Like CuPy's, it keeps freed memory until it is told to let go."""

    used = held = limit = 0


current = _Current()
pools = defaultdict(Pool)
contexts = set()  # the cards that were ever made current, which since CUDA 12 opens them


def require_driver():
    if not config.driver:
        raise CUDARuntimeError(35, "cudaErrorInsufficientDriver")
    if not config.devices:
        raise CUDARuntimeError(100, "cudaErrorNoDevice")


class Allocation:
    """Memory on the current card, shared by an array and its views."""

    __slots__ = ("card", "pool", "size")

    def __init__(self, size):
        self.card, self.size = current.card, 0
        self.pool = pool = pools[self.card]
        require_driver()
        size = -(-size // _GRANULE) * _GRANULE
        cap = min(pool.limit or config.memory, config.memory)
        if size and pool.used + size > cap:
            gc.collect()
            if pool.used + size > cap:
                raise OutOfMemoryError(
                    f"Out of memory allocating {size:,} bytes (allocated so far: {pool.used:,})"
                )
        self.size = size
        pool.used += size
        pool.held = max(pool.held, pool.used)

    def __del__(self):
        self.pool.used -= self.size
