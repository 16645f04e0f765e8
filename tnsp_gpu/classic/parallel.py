"""Tensors over MPI. `comm` is an mpi4py communicator, by default all ranks.

A process that no launcher started is a run of one rank, and needs no MPI.
"""

from typing import Any

from tnsp_gpu.backend.ranks import Ranks, ranks_of
from tnsp_gpu.classic.tensor import Tensor
from tnsp_gpu.classic.textfile.record import Record
from tnsp_gpu.spelling import choose
from tnsp_gpu.tensor import DTypeError, LegError
from tnsp_gpu.tensor import Tensor as Core

_KINDS = {"sum": "ifc", "max": "if", "min": "if"}


def BCAST_Tensor(tensor: Tensor, root: int = 0, comm: Any = None) -> None:
    """Assign the tensor of rank `root`, with its shape and names, on all others."""
    ranks = _ranks(comm, root)
    record = ranks.broadcast(tensor._record() if ranks.rank == root else None, root)
    if record is not None and ranks.rank != root:
        _receive(tensor, record)


def MPI_send_Tensor(
    source: Tensor, target: Tensor, sender: int, receiver: int, comm: Any = None
) -> None:
    """Assign `source` of one rank to `target` of another. Both call this, and others may."""
    ranks = _ranks(comm, sender, receiver)
    if ranks.rank == sender == receiver:
        target.assign(source)
    elif ranks.rank == sender:
        ranks.send(source._record(), receiver)
    elif ranks.rank == receiver:
        _receive(target, ranks.receive(sender))


sent_Tensor = MPI_send_Tensor


def MPI_SUM_Tensor(tensor: Tensor, result: Tensor | None = None, comm: Any = None) -> None:
    """The sum over all ranks, on every rank: in `result`, or else in place."""
    ALLREDUCE_Tensor(tensor, result, "sum", comm)


def MPI_MAX_Tensor(tensor: Tensor, result: Tensor | None = None, comm: Any = None) -> None:
    ALLREDUCE_Tensor(tensor, result, "max", comm)


def MPI_MIN_Tensor(tensor: Tensor, result: Tensor | None = None, comm: Any = None) -> None:
    ALLREDUCE_Tensor(tensor, result, "min", comm)


def ALLREDUCE_Tensor(
    tensor: Tensor, result: Tensor | None = None, operation: Any = "sum", comm: Any = None
) -> None:
    """`operation` is "sum", "max", "min" or one of mpi4py's, and goes element by element."""
    _store(_combined(tensor, operation, _ranks(comm)), tensor, result)


def REDUCE_Tensor(
    tensor: Tensor,
    result: Tensor | None = None,
    operation: Any = "sum",
    root: int = 0,
    comm: Any = None,
) -> None:
    """As `ALLREDUCE_Tensor`, but only rank `root` gets the result."""
    ranks = _ranks(comm, root)
    values = _combined(tensor, operation, ranks)
    if ranks.rank == root:
        _store(values, tensor, result)


def _ranks(comm: Any, *named: int) -> Ranks:
    ranks = ranks_of(comm)
    for rank in named:
        if not 0 <= rank < ranks.size:
            raise ValueError(f"there is no rank {rank}: they count from 0 to {ranks.size - 1}")
    return ranks


def _receive(tensor: Tensor, record: Record) -> None:
    if record.values is None:
        tensor.empty()
    else:
        tensor._hold(Core(record.values, device=tensor._place), record.layout)


def _combined(tensor: Tensor, operation: Any, ranks: Ranks) -> Core:
    # All ranks see all forms, so that all raise and none is left waiting.
    forms = ranks.gather((tensor.getclassType(), tensor.dim()))
    for rank, (datatype, shape) in enumerate(forms):
        if (datatype, shape) != forms[0]:
            raise (LegError if shape != forms[0][1] else DTypeError)(
                f"all ranks need one type and shape, but rank 0 has {forms[0][0]} {forms[0][1]} "
                f"and rank {rank} has {datatype} {shape}"
            )
    values = tensor.numpy()
    if isinstance(operation, str):
        operation = choose(operation.lower().removeprefix("mpi_"), _KINDS, "operation")
    if values.dtype.kind not in (_KINDS[operation] if isinstance(operation, str) else "ifcb"):
        raise DTypeError(f"{tensor.getclassType()} values cannot be reduced by {operation}")
    return Core(ranks.combine(values, operation), device=tensor.device)


def _store(values: Core, tensor: Tensor, result: Tensor | None) -> None:
    if result is None or result is tensor:
        tensor._overwrite(values)
    else:
        result.assign(tensor._derived(values))
