"""The processes of one MPI run. A process that no launcher started is a run of one rank."""

import os
import re
import sys
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cpu.resource_limits import visible_cores
from tnsp_gpu.backend.cpu.threads import limit_threads, thread_count, usable_cores
from tnsp_gpu.backend.errors import DeviceError

T = TypeVar("T")

# How Open MPI, MPICH and Intel MPI, MVAPICH and srun say how many processes they started.
_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)
_SHORTEST_PAUSE, _LONGEST_PAUSE = 2e-5, 0.02
_TAG = 32767  # the largest that every MPI has, so away from those that a program picks


class Ranks:
    """One rank alone. Every rank of a run must make the same calls in the same order."""

    rank = 0
    size = 1
    local_rank = 0
    """The place among the ranks on this machine."""
    local_size = 1
    cores: int | None = None
    """This rank's share of its cores, if it has to share them."""

    def sharing_cores(self) -> AbstractContextManager[None]:
        """For work that all ranks do at once."""
        return (
            nullcontext() if self.cores is None else limit_threads(min(self.cores, thread_count()))
        )

    def broadcast(self, value: T, root: int = 0) -> T:
        return value

    def gather(self, value: T) -> list[T]:
        """The values of all ranks, on every rank."""
        return [value]

    def exchange(self, parcels: Sequence[T]) -> list[T]:
        """Hand parcel n to rank n, and return those that came, in the order of their senders."""
        return list(parcels)

    def wait(self) -> None:
        """Until all ranks are here. Unlike the other calls, this leaves the core to others."""

    def sum(self, array: NDArray[Any]) -> NDArray[Any]:
        """The sum over all ranks, on every rank."""
        return self.combine(array, "sum")

    def combine(self, array: NDArray[Any], operation: Any) -> NDArray[Any]:
        """As `sum`, for "sum", "max", "min" or an operation of mpi4py."""
        return array

    def send(self, value: object, receiver: int) -> None:
        """Only the two ranks concerned call this and `receive`."""
        raise DeviceError(f"there is no other rank {receiver} to send to")

    def receive(self, sender: int) -> Any:
        raise DeviceError(f"there is no other rank {sender} to receive from")

    def abort(self, status: int) -> None:
        """End all other ranks, which may be waiting for this one."""


class _MpiRanks(Ranks):
    def __init__(self, communicator: Any = None) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        # pkl5 sends arrays without copying them into a pickle, and knows no limit of 2 GB.
        self._world = pkl5.Intracomm(MPI.COMM_WORLD if communicator is None else communicator)
        self.rank, self.size = self._world.rank, self._world.size

    def find_neighbours(self) -> None:
        from mpi4py import MPI

        machine = self._world.Split_type(MPI.COMM_TYPE_SHARED)
        self.local_rank, self.local_size = machine.rank, machine.size
        own = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
        sharers = sum(not own.isdisjoint(other) for other in machine.allgather(own))
        self.cores = max(min(usable_cores(), visible_cores() // sharers), 1)
        machine.Free()
        _unlink_shared_memory()  # which all neighbours have opened by now

    def broadcast(self, value: T, root: int = 0) -> T:
        received: T = self._world.bcast(value, root)
        return received

    def gather(self, value: T) -> list[T]:
        self.wait()  # spinning would also shut out signal handlers
        return list(self._world.allgather(value))

    def exchange(self, parcels: Sequence[T]) -> list[T]:
        return list(self._world.alltoall(list(parcels)))

    def wait(self) -> None:
        arrival, pause = self._world.Ibarrier(), _SHORTEST_PAUSE
        while not arrival.Test():
            time.sleep(pause)
            pause = min(1.2 * pause, _LONGEST_PAUSE)

    def combine(self, array: NDArray[Any], operation: Any) -> NDArray[Any]:
        from mpi4py import MPI

        own = np.asarray(array, order="C")
        total = np.empty_like(own)
        named = {"sum": MPI.SUM, "max": MPI.MAX, "min": MPI.MIN}
        self._world.Allreduce(
            own, total, named[operation] if isinstance(operation, str) else operation
        )
        return total

    def send(self, value: object, receiver: int) -> None:
        self._world.send(value, receiver, _TAG)

    def receive(self, sender: int) -> Any:
        return self._world.recv(source=sender, tag=_TAG)

    def abort(self, status: int) -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to pass on what was printed
        self._world.Abort(status)


def _unlink_shared_memory() -> None:
    """MPICH names its segment after the Slurm job, and removes it only on a clean exit.

    A job that is requeued to the same node would find the old one, and fail in MPI_Init.
    """
    with suppress(OSError):
        mapped = Path("/proc/self/maps").read_bytes()
        for name in set(re.findall(rb" (/dev/shm/mpich_shm_\w+)$", mapped, re.MULTILINE)):
            Path(os.fsdecode(name)).unlink(missing_ok=True)


ALONE = Ranks()


@cache
def world() -> Ranks:
    """All the processes that were started together with this one."""
    ranks = _launched()
    if isinstance(ranks, _MpiRanks):
        ranks.find_neighbours()
    return ranks


def ranks_of(communicator: Any = None) -> Ranks:
    """Those of an mpi4py communicator, or else all, but without their `local_rank`.

    Unlike the first call of `world`, this does not wait for the other ranks.
    """
    if communicator is None:
        return _launched()
    if not hasattr(communicator, "Allreduce"):
        raise TypeError(f"expected an mpi4py communicator, not {communicator!r}")
    return _MpiRanks(communicator)


def _launched() -> Ranks:
    sizes = (os.environ.get(name, "") for name in _SIZE_VARIABLES)
    launched = next((int(size) for size in sizes if size.isdecimal()), 0)
    # An MPI that does not speak the launcher's protocol aborts the process as it starts. So it is
    # started only for several ranks, or under a PMIx launcher that does not say how many.
    if launched == 1 or (not launched and "PMIX_RANK" not in os.environ):
        return ALONE
    try:
        ranks = _MpiRanks()
    except (ImportError, RuntimeError) as error:
        if not launched:
            return ALONE
        raise DeviceError(
            f"this is one of {launched} MPI ranks, but mpi4py does not load ({error}), so they "
            'would all write the same files; install the extra "mpi", or start one process'
        ) from None
    if ranks.size < launched:
        raise DeviceError(
            f"the launcher started {launched} ranks, but MPI sees {ranks.size}; start them with "
            "the mpiexec of the MPI library that mpi4py uses"
        )
    return ranks if ranks.size > 1 else ALONE
