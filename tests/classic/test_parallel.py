"""Tensors over MPI. The test with three ranks runs this file under the launcher."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tnsp_gpu as tn
from tnsp_gpu import classic
from tnsp_gpu.classic import Tensor


def test_a_serial_program_is_a_run_of_one_rank():
    tensor, result = Tensor([1.0, 2.0]), Tensor()
    classic.BCAST_Tensor(tensor, 0)
    classic.MPI_SUM_Tensor(tensor)
    classic.ALLREDUCE_Tensor(tensor, "max")
    classic.sent_Tensor(tensor, result, 0, 0)
    assert tensor == result == [1, 2]
    with pytest.raises(ValueError, match="no rank 1"):
        classic.BCAST_Tensor(tensor, 1)
    with pytest.raises(TypeError, match="communicator"):
        classic.BCAST_Tensor(tensor, 0, 0)
    with pytest.raises(TypeError, match="result may be T itself"):
        classic.REDUCE_Tensor(tensor, "sum", 0)


def test_three_ranks(device):
    pytest.importorskip("mpi4py")
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if launcher is None:
        pytest.skip("needs mpiexec")
    command = [launcher, "-n", "3", sys.executable, "-m", "mpi4py", __file__, device]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert (run.returncode, run.stdout.count("passed")) == (0, 3), run.stderr


def on_each_rank(device):
    from mpi4py import MPI

    classic.set_device(device)
    rank, array = MPI.COMM_WORLD.rank, np.arange(12).reshape(2, 3, 2) * (1 - 2j)
    received = Tensor()
    if rank:  # rank 0 takes no part in this first call
        classic.MPI_send_Tensor(Tensor(["from", str(rank)]), received, 2, 1)
    assert received == (["from", "2"] if rank == 1 else Tensor())

    tensor = Tensor()
    if rank == 1:
        tensor.assign(array).setName("A")
        tensor.fuse(1, 2)
    classic.BCAST_Tensor(tensor, 1)
    assert (tensor.dim(), tensor.device) == ([6, 2], device)
    tensor.split()
    assert (tensor, tensor.outName()) == (Tensor(array), ["A.1", "A.2", "A.3"])

    tensor *= rank + 1
    if rank == 2:
        tensor.pointer()  # so that the ranks differ in their memory order
    classic.MPI_SUM_Tensor(tensor, received)
    assert (received, tensor) == (Tensor(6 * array), Tensor((rank + 1) * array))
    classic.MPI_SUM_Tensor(tensor)
    assert (tensor, tensor.outName(1)) == (received, "A.1")

    own = Tensor([rank + 1, -rank], "real")
    classic.MPI_MAX_Tensor(own, received)
    assert (received, received.getType()) == (Tensor([3, 0]), 2)
    classic.MPI_MIN_Tensor(own, received)
    assert received == [1, -2]
    classic.ALLREDUCE_Tensor(own, received, MPI.PROD)
    classic.REDUCE_Tensor(own, received, "sum", 2)
    assert received == ([6, -3] if rank == 2 else [6, 0])
    classic.MPI_SUM_Tensor(own, comm=MPI.COMM_WORLD.Split(rank % 2))
    assert own == ([2, -1] if rank == 1 else [4, -2])
    largest, smallest, product = (Tensor(rank + 1) for _ in range(3))
    classic.MPI_MAX_Tensor(largest, MPI.COMM_WORLD.Split(rank // 2))
    classic.ALLREDUCE_Tensor(smallest, "min", MPI.COMM_WORLD.Split(rank > 0))
    classic.ALLREDUCE_Tensor(product, MPI.PROD)
    assert (largest, smallest, product) == (max(rank + 1, 2), min(rank + 1, 2), 6)

    with pytest.raises(tn.LegError, match=r"rank 2 has real\(kind=8\) \[3, 2\]"):
        classic.MPI_SUM_Tensor(Tensor(np.ones((3, 2) if rank == 2 else (2, 3))))
    with pytest.raises(tn.DTypeError, match="rank 1 has integer"):
        classic.MPI_SUM_Tensor(Tensor(1 if rank else 1.0))
    with pytest.raises(tn.DTypeError, match="cannot be reduced by max"):
        classic.MPI_MAX_Tensor(tensor)

    classic.set_seed(7)
    assert len(set(MPI.COMM_WORLD.allgather(classic.randomnumber()))) == 3
    print("passed")


if __name__ == "__main__":
    on_each_rank(sys.argv[1])
