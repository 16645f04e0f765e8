"""The Python threads that help with `parallel_map`.

`ThreadPoolExecutor` refuses all work once the main thread has returned, though a program's other
threads may compute for hours after that.
"""

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from queue import SimpleQueue
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from concurrent.futures import Future

Task = Callable[[], None]


class Pool:
    """For one caller at a time. Its threads are daemons, so the caller must wait for its tasks."""

    def __init__(self) -> None:
        self._waiting: SimpleQueue[tuple[Task, Future[None]]] = SimpleQueue()
        self._threads = 0

    def offer(self, tasks: Sequence[Task]) -> "list[Future[None]]":
        """Start as many of the tasks as there can be threads, which may be none."""
        from concurrent.futures import Future

        with suppress(RuntimeError):  # at the limit of threads or of address space
            while self._threads < len(tasks):
                threading.Thread(target=self._serve, name="tnsp", daemon=True).start()
                self._threads += 1
        futures: list[Future[None]] = []
        for task in tasks[: self._threads]:
            futures.append(Future())
            self._waiting.put((task, futures[-1]))
        return futures

    def _serve(self) -> None:
        while True:
            _run(*self._waiting.get())  # no name here holds the task's arrays while it sleeps


def _run(task: Task, future: "Future[None]") -> None:
    if future.set_running_or_notify_cancel():
        try:
            task()
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(None)


@cache
def shared_pool() -> Pool:
    return Pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=shared_pool.cache_clear)  # threads do not survive a fork
