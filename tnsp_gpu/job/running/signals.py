"""Stopping a run on a signal, at once unless it is writing its files."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

from tnsp_gpu.backend import DeviceError
from tnsp_gpu.job.input.schema import JobError

FAILED, BAD_INPUT, STOPPED = 1, 2, 75

_SIGNALS = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGUSR1")]


class Stopped(BaseException):
    """A signal ended the run. Its one argument is the signal."""

    def __str__(self) -> str:
        return f"stopped by {self.args[0].name}; the same command goes on from the checkpoint"


def exit_status(error: BaseException) -> int:
    if isinstance(error, Stopped | KeyboardInterrupt):
        return STOPPED
    return BAD_INPUT if isinstance(error, JobError | DeviceError) else FAILED


class Signals:
    """The first signal raises `Stopped` wherever the run is. Later ones must not spoil the save."""

    def __init__(self) -> None:
        self._received: signal.Signals | None = None
        self._is_held = False

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Only the main thread can catch signals. In another, they keep their usual effect."""
        with ExitStack() as handlers:
            if threading.current_thread() is threading.main_thread():
                for number in _SIGNALS:
                    before = signal.signal(number, self._receive)
                    handlers.callback(signal.signal, number, before or signal.SIG_DFL)
            yield

    @contextmanager
    def held(self) -> Iterator[None]:
        """A signal that comes inside the block waits for the next `check`."""
        before, self._is_held = self._is_held, True
        try:
            yield
        finally:
            self._is_held = before

    def check(self) -> None:
        """Also finds a `Stopped` that was raised where exceptions are dropped, as in `__del__`."""
        if self._received is not None:
            raise Stopped(self._received)

    def _receive(self, number: int, _: FrameType | None) -> None:
        if self._received is None:
            self._received = signal.Signals(number)
            if not self._is_held:
                self.check()
