"""One job on several MPI ranks.

Rank 0 reads the job, runs it and writes its files. The others sleep until it calls them to a step
that samples, and at last hear how the run ended.
"""

import logging
import pickle
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from tnsp_gpu.backend import get_backend
from tnsp_gpu.backend.devices import choosing_for_rank, device_of_rank, settle_on
from tnsp_gpu.backend.ranks import ALONE, Ranks, world
from tnsp_gpu.job.methods.base import Resume, Work
from tnsp_gpu.job.records import Record
from tnsp_gpu.job.running.options import Options, applied
from tnsp_gpu.job.running.signals import FAILED, Signals, Stopped, exit_status
from tnsp_gpu.networks import State
from tnsp_gpu.peps.sampling import SamplingError

_logger = logging.getLogger("tnsp_gpu")


class _Task(NamedTuple):
    work: Work
    state: State
    resume: Resume | None
    device: str
    """That of rank 0."""


class RankGroup:
    def __init__(self, request: object, options: Options) -> None:
        """Ranks work together if all have the same request. Otherwise each runs its own job."""
        everyone = world()
        is_shared = everyone.size > 1 and len(set(everyone.gather(repr(request)))) == 1
        self.ranks: Ranks = everyone if is_shared else ALONE
        self.result: Record = {}
        self._options = options
        self._local_rank = everyone.local_rank
        self._others_are_busy = False

    @property
    def is_leader(self) -> bool:
        return self.ranks.rank == 0

    @contextmanager
    def leading(self) -> Iterator[None]:
        """The other ranks get `result`, or the error, at the end of the block."""
        try:
            with choosing_for_rank(self._local_rank):
                yield
        except BaseException as error:
            if self._others_are_busy:
                _logger.error("%s", error, exc_info=not _is_foreseen(error))
                self.ranks.abort(exit_status(error))
            self._tell(_portable(error))
            raise
        self._tell(self.result)

    @contextmanager
    def sharing(self, work: Work, state: State, resume: Resume | None) -> Iterator[Ranks]:
        """The other ranks do the same work during the block."""
        self._others_are_busy = self.ranks.size > 1
        if self._others_are_busy:
            self._tell(_Task(work, state.to("cpu"), resume and resume.to("cpu"), state.device))
        del state, resume
        try:
            with self.ranks.sharing_cores():
                yield self.ranks
        except SamplingError:  # which all ranks raise together
            self._others_are_busy = False
            raise
        self._others_are_busy = False

    def follow(self, signals: Signals) -> Record:
        """Serve rank 0, and end as it does. Signals are left to it, since it has to save first."""
        with signals.held():
            while isinstance(message := self._tell(None), _Task):
                self._serve(message)
        if isinstance(message, BaseException):
            raise message
        assert isinstance(message, dict)
        return message

    def _serve(self, task: _Task) -> None:
        try:
            device = device_of_rank(self._options.device, task.device, self.ranks.local_rank)
            settle_on(device)
            with applied(self._options, get_backend(device)), self.ranks.sharing_cores():
                deque(task.work(task.state.to(device), self.ranks, task.resume), maxlen=0)
        except SamplingError:
            pass
        except BaseException as error:
            _logger.error("rank %d: %s", self.ranks.rank, error, exc_info=not _is_foreseen(error))
            self.ranks.abort(FAILED)

    def _tell(self, message: object) -> object:
        self.ranks.wait()
        return self.ranks.broadcast(message)


def _is_foreseen(error: BaseException) -> bool:
    return exit_status(error) != FAILED or isinstance(
        error, Stopped | ArithmeticError | MemoryError | OSError
    )


def _portable(error: BaseException) -> BaseException:
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"rank 0 failed: {error!r}")
    return copy
