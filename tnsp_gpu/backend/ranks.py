"""The processes of one MPI run. A process that no launcher started is a run of one rank."""

import os
import sys
import time
from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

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


class Ranks:
    """One rank alone. Every rank of a run must make the same calls in the same order."""

    rank = 0
    size = 1
    local_rank = 0
    """The place among the ranks on this machine."""
    local_size = 1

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
        return array

    def abort(self, status: int) -> None:
        """End all other ranks, which may be waiting for this one."""


class _MpiRanks(Ranks):
    def __init__(self) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        # pkl5 sends arrays without copying them into a pickle, and knows no limit of 2 GB.
        self._world = pkl5.Intracomm(MPI.COMM_WORLD)
        self.rank, self.size = self._world.rank, self._world.size
        machine = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
        self.local_rank, self.local_size = machine.rank, machine.size
        machine.Free()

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

    def sum(self, array: NDArray[Any]) -> NDArray[Any]:
        own = np.asarray(array, order="C")
        total = np.empty_like(own)
        self._world.Allreduce(own, total)
        return total

    def abort(self, status: int) -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        self._world.Abort(status)


ALONE = Ranks()


@cache
def world() -> Ranks:
    """All the processes that were started together with this one."""
    launched = next((int(os.environ[name]) for name in _SIZE_VARIABLES if name in os.environ), 1)
    if launched == 1 and "PMIX_RANK" not in os.environ:
        return ALONE
    try:
        ranks = _MpiRanks()
    except (ImportError, RuntimeError) as error:
        if launched == 1:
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
