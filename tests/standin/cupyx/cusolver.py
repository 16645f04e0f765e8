"""cuSOLVER's Jacobi SVD, which returns V and not its adjoint."""

import numpy as np
from cupy._array import allocated, contents
from standin.solvers import CUSOLVERError, run_driver

__all__ = ["gesvdj"]


def gesvdj(a, full_matrices=True):
    if a.ndim == 3 and max(a.shape[1:]) > 32:
        raise CUSOLVERError("CUSOLVER_STATUS_INVALID_VALUE")
    u, s, vh = run_driver(
        "gesvdj", lambda stack: np.linalg.svd(stack, full_matrices), contents(a), batches=True
    )
    return allocated(u), allocated(s), allocated(vh.conj().copy().swapaxes(-1, -2))
