"""Handing the memory of a freed large result to the next result of its size.

The operating system clears fresh memory page by page, which takes as long as a thin contraction.
Spare blocks must not add to the process's peak, so they are dropped before the backend allocates
anything else, and after a second at the latest.
"""

import ctypes
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from math import prod
from queue import SimpleQueue
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.protocol import DType, Shape

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Block = NDArray[np.uint8]

NEGLIGIBLE_BYTES = 1 << 18  # a smaller array may be allocated beside the spare blocks
_RECYCLED_BYTES = 1 << 25  # below this, the C library reuses memory itself
_KEPT_SECONDS = 1.0
_ALIGNMENT = 64  # a vector store that straddles two cache lines counts twice

# No locks: a lease can end inside any other code, and single deque operations are atomic.
_spare: deque[Block] = deque(maxlen=3)


def empty(shape: Shape, dtype: DType) -> NDArray[Any]:
    """Like `numpy.empty`, but aligned to a cache line and, if large, recycled."""
    size = prod(shape) * dtype.itemsize + _ALIGNMENT
    block = _take(size) if _spare else None
    if block is None:
        _spare.clear()
        block = np.empty(size, np.uint8)
    # `block.ctypes.data` takes longer than the allocation.
    offset = -ctypes.addressof(ctypes.c_char.from_buffer(block.data)) % _ALIGNMENT
    if size >= _RECYCLED_BYTES and (returns := _sweeper()):
        block = np.asarray(_Lease(block, returns))
    return np.ndarray(shape, dtype, block, offset)


def without_spares(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that allocates or measures memory: spare blocks are dropped first."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        _spare.clear()
        return function(*arguments, **options)

    return call


def spare_bytes() -> int:
    return sum(block.size for block in _spare.copy())


def _take(size: int) -> Block | None:
    with suppress(IndexError):  # another thread emptied it
        for _ in range(len(_spare)):
            block = _spare.popleft()
            if block.size == size:
                return block
            _spare.append(block)
    return None


class _Lease:
    """The base of a result and of all its views, so that it ends with the last of them."""

    def __init__(self, block: Block, returns: SimpleQueue[None]) -> None:
        self.__array_interface__ = block.__array_interface__
        self._block, self._returns, self._process = block, returns, os.getpid()

    # The defaults outlive the module's names when the interpreter shuts down.
    def __del__(self, spare: deque[Block] = _spare, process: Callable[[], int] = os.getpid) -> None:
        if process() == self._process:
            spare.append(self._block)
            self._returns.put(None)


@cache
def _sweeper() -> SimpleQueue[None] | None:
    """Start the thread that drops spare blocks. It sleeps until the queue tells of a new one."""
    returns: SimpleQueue[None] = SimpleQueue()

    def sweep() -> None:
        while True:
            returns.get()
            time.sleep(_KEPT_SECONDS)
            while not returns.empty():
                returns.get()
            _spare.clear()

    try:
        threading.Thread(target=sweep, name="tnsp-recycling", daemon=True).start()
    except RuntimeError:  # at the limit of threads
        return None
    return returns


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_spare.clear, after_in_child=_sweeper.cache_clear)
