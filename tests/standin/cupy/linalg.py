"""cupy.linalg, with each call going to the driver that CuPy would choose."""

import numpy as np
from standin.solvers import run_driver

from cupy._array import allocated, contents

__all__ = ["cholesky", "eig", "eigh", "qr", "solve", "svd"]


def _run(driver, routine, *arrays, batches=False):
    outputs = run_driver(driver, routine, *map(contents, arrays), batches=batches)
    return tuple(map(allocated, outputs))


def svd(a, full_matrices=True):
    batches = a.ndim > 2 and max(a.shape[-2:]) <= 32
    driver = "gesvdj" if batches else "gesvd"
    return _run(driver, lambda stack: np.linalg.svd(stack, full_matrices), a, batches=batches)


def qr(a, mode="reduced"):
    return _run("geqrf", lambda stack: np.linalg.qr(stack, mode), a)


def eigh(a, UPLO="L"):
    driver = "syevj" if a.ndim > 2 else "syevd"
    return _run(driver, lambda stack: np.linalg.eigh(stack, UPLO), a, batches=True)


def eig(a):
    dtype = np.result_type(a.dtype, np.complex64)
    return _run("geev", lambda stack: [part.astype(dtype) for part in np.linalg.eig(stack)], a)


def cholesky(a):
    return _run("potrf", lambda stack: [np.linalg.cholesky(stack)], a, batches=True)[0]


def solve(a, b):
    if a.shape[:-1] != b.shape[:-1]:
        raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
    batches = a.shape[-1] <= 256
    return _run("getrf", lambda *stacks: [np.linalg.solve(*stacks)], a, b, batches=batches)[0]
