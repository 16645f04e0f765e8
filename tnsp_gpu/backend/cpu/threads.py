"""Spreading independent pieces of work over the cores.

BLAS threads help one large call and hinder many small ones. For those, BLAS is held to one thread
and the pieces are shared out here. BLAS's own thread count is the only setting, so
`OMP_NUM_THREADS` and threadpoolctl govern this module too. BLAS counts the cores that it can
see, so where a container or a batch system grants fewer, importing this module lowers its count.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

from tnsp_gpu.backend.cpu.allocation import usable_cores as usable_cores
from tnsp_gpu.backend.cpu.allocation import visible_cores

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_sharing = threading.Lock()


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
    return min(counts) if counts else usable_cores()  # which reads files, too slow for every call


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Run CPU work on `count` threads inside the block."""
    libraries = blas_libraries()
    before = [library.num_threads for library in libraries]
    for library in libraries:
        library.set_num_threads(count)
    try:
        yield
    finally:
        for library, previous in zip(libraries, before, strict=True):
            library.set_num_threads(previous)


@contextmanager
def one_blas_thread() -> Iterator[bool]:
    """Yields False, and changes nothing, if another caller is already inside such a block.

    That caller must not have the thread count saved and restored in the middle of its own.
    """
    if not _sharing.acquire(blocking=False):
        yield False
        return
    try:
        with limit_threads(1):
            yield True
    finally:
        _sharing.release()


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
        helpers = [_pool().submit(copy_context().run, drain) for _ in range(threads - 1) if alone]
        try:
            drain()
        finally:
            errors = [helper.exception() for helper in helpers if not helper.cancel()]
    for error in errors:
        if error is not None:
            raise error
    return [results[position] for position in range(len(pieces))]


@cache
def _pool() -> "ThreadPoolExecutor":
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(max_workers=os.cpu_count(), thread_name_prefix="tnsp")


fit_to_allocation()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork
