"""Progress on standard error: a bar on a terminal, and plain timed lines in a log."""

import os
import sys
import time
from typing import TYPE_CHECKING

from tnsp_gpu.job.running.progress import Progress

if TYPE_CHECKING:
    import rich.progress

_SECONDS_BETWEEN_LINES = 10.0


def progress_on_stderr() -> Progress:
    return Bar() if sys.stderr.isatty() and os.environ.get("TERM") != "dumb" else Log()


class Log(Progress):
    def __init__(self) -> None:
        self._started = self._printed = time.monotonic()
        self._title = self._status = ""
        self._done, self._total = 0, ""

    def note(self, text: str) -> None:
        self._printed = time.monotonic()
        print(f"[{self._printed - self._started:8.1f} s] {text}", file=sys.stderr, flush=True)

    def begin(self, title: str, total: int | None, done: int) -> None:
        self._title, self._done, self._total = title, done, f"/{total}" if total else ""
        self._status = ""
        self.note(title)

    def advance(self, status: str) -> None:
        self._done += 1
        self._status = f"{self._title}: sweep {self._done}{self._total}, {status}"
        if time.monotonic() - self._printed >= _SECONDS_BETWEEN_LINES:
            self.end()

    def end(self) -> None:
        if self._status:
            self.note(self._status)
            self._status = ""


class Bar(Progress):
    def __init__(self) -> None:
        self._bar: rich.progress.Progress | None = None

    def note(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def begin(self, title: str, total: int | None, done: int) -> None:
        from rich import console, progress

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=16),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[status]}", markup=False),
            console=console.Console(stderr=True),
            refresh_per_second=4,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task(title, total=total, completed=done, status="")
        self._bar.start()

    def advance(self, status: str) -> None:
        if self._bar is not None:
            self._bar.update(self._task, advance=1, status=status)

    def end(self) -> None:
        if self._bar is not None:
            if self._bar.tasks[0].total is None:
                self._bar.update(self._task, total=1, completed=1)
            self._bar.stop()
            self._bar = None
