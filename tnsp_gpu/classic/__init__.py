"""The interface of the Fortran TNSPackage, as an adapter on the labelled tensor.

Positions count from 1, storage is column-major, and what Fortran does by `call` acts in place.
"""

# `import *` leaves these four out, because they would hide Python's own.
from tnsp_gpu.classic.intrinsics import abs as abs, int as int, max as max, min as min  # isort: skip

from tnsp_gpu.classic.functions import (
    assign,
    contract,
    expm,
    eye,
    generate,
    invTensor,
    pauli_matrix,
    xx,
    zeroTen,
)
from tnsp_gpu.classic.intrinsics import (
    aimag,
    char,
    cmplx,
    conjg,
    dble,
    dcmplx,
    dimag,
    isnan,
    real,
    sqrt,
)
from tnsp_gpu.classic.parallel import (
    ALLREDUCE_Tensor,
    BCAST_Tensor,
    MPI_MAX_Tensor,
    MPI_MIN_Tensor,
    MPI_send_Tensor,
    MPI_SUM_Tensor,
    REDUCE_Tensor,
    sent_Tensor,
)
from tnsp_gpu.classic.settings import get_device, out_randomseed, randomnumber, set_device, set_seed
from tnsp_gpu.classic.tensor import Tensor

__all__ = [
    "ALLREDUCE_Tensor",
    "BCAST_Tensor",
    "MPI_MAX_Tensor",
    "MPI_MIN_Tensor",
    "MPI_SUM_Tensor",
    "MPI_send_Tensor",
    "REDUCE_Tensor",
    "Tensor",
    "aimag",
    "assign",
    "char",
    "cmplx",
    "conjg",
    "contract",
    "dble",
    "dcmplx",
    "dimag",
    "expm",
    "eye",
    "generate",
    "get_device",
    "invTensor",
    "isnan",
    "out_randomseed",
    "pauli_matrix",
    "randomnumber",
    "real",
    "sent_Tensor",
    "set_device",
    "set_seed",
    "sqrt",
    "xx",
    "zeroTen",
]
