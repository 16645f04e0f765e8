"""Spreading independent pieces of work over the cores.

BLAS threads help one large call and hinder many small ones. For those, BLAS is held to one thread
and the pieces are shared out here. BLAS's own thread count is the setting, so `OMP_NUM_THREADS`
and threadpoolctl govern this module too. BLAS counts the cores that it can see, so where a
container or a batch system grants fewer, importing this module lowers its count. Apple's Accelerate
has no count to read or set, so there the limits hold for our own threads only.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeVar

from tnsp_gpu.backend.cpu.pool import shared_pool
from tnsp_gpu.backend.cpu.resource_limits import usable_cores as usable_cores
from tnsp_gpu.backend.cpu.resource_limits import visible_cores

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_ACCELERATE_VARIABLE = "VECLIB_MAXIMUM_THREADS"


@dataclass(eq=False)
class _Limit:
    count: int
    """0 for no limit."""
    blas_counts: list[int]
    """What each library is set to while this limit is in force."""
    thread: int = field(default_factory=threading.get_ident)


class _Limits:
    """The open `limit_threads` blocks of all threads. BLAS has one setting for the process."""

    def __init__(self) -> None:
        self.in_force = self._unlimited = _Limit(0, [])
        self._open: list[_Limit] = []
        self._lock = threading.RLock()  # the garbage collector may end a block inside this code
        self.sharing = threading.Lock()

    def add(self, limit: _Limit) -> None:
        with self._lock:
            # Read each time, since threadpoolctl may have changed them.
            self.in_force.blas_counts = [library.num_threads for library in blas_libraries()]
            self._open.append(limit)
            self._enforce()

    def discard(self, limit: _Limit) -> None:
        with self._lock:
            if limit in self._open:
                self._open.remove(limit)
                self._enforce()

    def forget_other_threads(self) -> None:
        """After a fork, which leaves no thread to end their blocks or to release their locks."""
        self._lock, self.sharing = threading.RLock(), threading.Lock()
        for limit in [limit for limit in self._open if limit.thread != threading.get_ident()]:
            self.discard(limit)

    def _enforce(self) -> None:
        innermost = {limit.thread: limit for limit in self._open}.values()
        self.in_force = min(innermost, key=lambda limit: limit.count, default=self._unlimited)
        for library, count in zip(blas_libraries(), self.in_force.blas_counts, strict=True):
            library.set_num_threads(count)


_limits = _Limits()


@cache
def blas_libraries() -> list[Any]:
    """threadpoolctl's controllers of the loaded BLAS libraries."""
    import numpy  # noqa: F401 (it loads BLAS)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def fit_to_allocation() -> None:
    """Threads beyond a quota spin for their turn, and use the quota up. A user's choice stands."""
    cores = usable_cores()
    if cores < visible_cores() and not any(map(os.environ.get, _THREAD_VARIABLES)):
        for library in blas_libraries():
            library.set_num_threads(min(library.num_threads, cores))


def thread_count() -> int:
    """The threads that one operation may use now."""
    counts = [int(library.num_threads) for library in blas_libraries()]
    return min(counts) if counts else _limits.in_force.count or _default_count()


@cache
def _default_count() -> int:
    """Where BLAS has no count. Finding the cores reads files, which is too slow for every call."""
    for variable in (_ACCELERATE_VARIABLE, *_THREAD_VARIABLES):
        outermost = os.environ.get(variable, "").partition(",")[0].strip()
        if outermost.isdecimal() and int(outermost):
            return min(int(outermost), visible_cores())
    return usable_cores()


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Run CPU work on `count` threads inside the block.

    The limit binds the whole process. While several threads are inside such blocks, the lowest of
    their innermost limits holds, and they may leave in any order.
    """
    limit = _Limit(count, [count] * len(blas_libraries()))
    try:
        _limits.add(limit)
        yield
    finally:
        _limits.discard(limit)


@contextmanager
def one_blas_thread() -> Iterator[bool]:
    """Yields False, and changes nothing, if another caller is already inside such a block."""
    sharing = _limits.sharing
    if not sharing.acquire(blocking=False):
        yield False
        return
    try:
        with limit_threads(1):
            yield True
    finally:
        sharing.release()


def parallel_map(work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """`work` on each piece, in any order. It should spend its time outside the interpreter."""
    threads = min(thread_count(), len(pieces))
    if threads < 2:
        return [work(piece) for piece in pieces]

    queue = iter(list(enumerate(pieces)))
    results: dict[int, Result] = {}

    def drain() -> None:
        try:
            for position, piece in queue:
                results[position] = work(piece)
        finally:
            for _ in queue:  # after an error or Ctrl-C, leave the others nothing to start
                pass

    with one_blas_thread() as alone:
        # The context holds the caller's `numpy.errstate`.
        tasks = [partial(copy_context().run, drain) for _ in range(threads - 1)]
        helpers = shared_pool().offer(tasks) if alone else []
        try:
            drain()
        finally:
            errors = [helper.exception() for helper in helpers if not helper.cancel()]
    for error in errors:
        if error is not None:
            raise error
    return [results[position] for position in range(len(pieces))]


fit_to_allocation()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limits.forget_other_threads)
