"""Tensors over MPI. `comm` is an mpi4py communicator, by default all ranks.

A process that no launcher started is a run of one rank, and needs no MPI.
"""

from typing import Any

from tnsp_gpu.backend.ranks import Ranks, ranks_of
from tnsp_gpu.classic.tensor import Tensor
from tnsp_gpu.spelling import choose
from tnsp_gpu.tensor import DTypeError, LegError
from tnsp_gpu.tensor import Tensor as Core

_KINDS = {"sum": "ifc", "max": "if", "min": "if"}


def BCAST_Tensor(tensor: Tensor, root: int = 0, comm: Any = None) -> None:
    """Assign the tensor of rank `root`, with its shape and names, on all others."""
    ranks = _ranks(comm, root)
    record = ranks.broadcast(tensor._record() if ranks.rank == root else None, root)
    if record is not None and ranks.rank != root:
        tensor._restore(record)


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
        target._restore(ranks.receive(sender))


sent_Tensor = MPI_send_Tensor


def MPI_SUM_Tensor(tensor: Tensor, result: Any = None, comm: Any = None) -> None:
    """`(T[, result][, comm])`: the sum over all ranks, on every rank, by default in place."""
    _allreduce("sum", tensor, result, comm)


def MPI_MAX_Tensor(tensor: Tensor, result: Any = None, comm: Any = None) -> None:
    _allreduce("max", tensor, result, comm)


def MPI_MIN_Tensor(tensor: Tensor, result: Any = None, comm: Any = None) -> None:
    _allreduce("min", tensor, result, comm)


def ALLREDUCE_Tensor(
    tensor: Tensor, result: Any = None, operation: Any = None, comm: Any = None
) -> None:
    """`(T[, result][, operation[, comm]])`, element by element.

    `operation` is "sum" (the default), "max", "min" or one of mpi4py's.
    """
    if not isinstance(result, Tensor | None):
        result, operation, comm = None, result, operation if comm is None else comm
    _allreduce("sum" if operation is None else operation, tensor, result, comm)


def REDUCE_Tensor(
    tensor: Tensor,
    result: Tensor | None = None,
    operation: Any = "sum",
    root: int = 0,
    comm: Any = None,
) -> None:
    """As `ALLREDUCE_Tensor`, but only rank `root` gets the result."""
    if not isinstance(result, Tensor | None):
        raise TypeError("REDUCE_Tensor takes (T, result, operation, root); result may be T itself")
    ranks = _ranks(comm, root)
    values = _combined(tensor, operation, ranks)
    if ranks.rank == root:
        _store(values, tensor, result)


def _allreduce(operation: Any, tensor: Tensor, result: Any, comm: Any) -> None:
    if not isinstance(result, Tensor | None):
        result, comm = None, result
    _store(_combined(tensor, operation, _ranks(comm)), tensor, result)


def _ranks(comm: Any, *named: int) -> Ranks:
    ranks = ranks_of(comm)
    for rank in named:
        if not 0 <= rank < ranks.size:
            raise ValueError(f"there is no rank {rank}: they count from 0 to {ranks.size - 1}")
    return ranks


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
