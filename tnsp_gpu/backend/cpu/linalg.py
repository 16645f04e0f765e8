"""LAPACK on stacks of matrices, with a second driver behind each one that can fail.

NumPy runs the common case. SciPy is slow to import and brings a second BLAS thread pool that
competes with NumPy's, so it is loaded only for what NumPy lacks.
"""

from collections.abc import Callable
from math import gcd
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cpu import householder, jacobi
from tnsp_gpu.backend.cpu.threads import one_blas_thread, parallel_map, thread_count
from tnsp_gpu.backend.errors import DecompositionError, NonFiniteError

Matrices = NDArray[Any]
Driver = Callable[[Matrices], tuple[Matrices, ...]]

_SHARED_WORK = 200_000  # rows × columns × rank over a stack, from which threads share it
# Between these two, LAPACK's threads meet after every column, which costs more than it gains.
_BLAS_THREADING_ELEMENTS, _THREADED_RANK = 2048, 384


def svd(matrices: Matrices) -> tuple[Matrices, Matrices, Matrices]:
    if jacobi.suits(matrices):
        _require_finite(matrices)
        if factors := jacobi.svd(matrices):
            return factors
    u, s, vh = _factorise(matrices, _svd_divide_and_conquer, _svd_qr_iteration)
    return u, s, vh


def qr(matrices: Matrices) -> tuple[Matrices, Matrices]:
    if householder.suits(matrices):
        _require_finite(matrices)
        return householder.qr(matrices)
    q, r = _factorise(matrices, np.linalg.qr)
    return q, r


def eigh(matrices: Matrices) -> tuple[Matrices, Matrices]:
    values, vectors = _factorise(matrices, np.linalg.eigh, _eigh_qr_iteration)
    return values, vectors


def eig(matrices: Matrices) -> tuple[Matrices, Matrices]:
    values, vectors = _factorise(matrices, np.linalg.eig)
    dtype = np.result_type(matrices.dtype, np.complex64)
    return values.astype(dtype, copy=False), vectors.astype(dtype, copy=False)


def cholesky(matrices: Matrices) -> Matrices:
    matrices = _for_lapack(matrices)
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise DecompositionError("the matrix is not positive definite") from None


def solve(matrices: Matrices, right_sides: Matrices) -> Matrices:
    matrices, right_sides = _for_lapack(matrices), _for_lapack(right_sides)
    try:
        return np.linalg.solve(matrices, right_sides)
    except np.linalg.LinAlgError:
        raise DecompositionError("the matrix is singular") from None


def expm(matrices: Matrices) -> Matrices:
    import scipy.linalg

    return np.asarray(scipy.linalg.expm(_for_lapack(matrices)), matrices.dtype)


def _for_lapack(matrices: Matrices) -> Matrices:
    """NumPy rounds strides to whole elements, and so misreads a field of a record array."""
    _require_finite(matrices)
    return matrices.copy() if gcd(*matrices.strides) % matrices.itemsize else matrices


def _require_finite(matrices: Matrices) -> None:
    if not np.isfinite(matrices).all():
        raise NonFiniteError


def _factorise(
    matrices: Matrices, driver: Driver, fallback: Driver | None = None
) -> tuple[Matrices, ...]:
    matrices = _for_lapack(matrices)
    try:
        return _shared_out(driver, matrices)
    except np.linalg.LinAlgError as error:
        failure = error
    if fallback is not None:
        try:
            return tuple(np.stack(parts) for parts in zip(*map(fallback, matrices), strict=True))
        except np.linalg.LinAlgError as error:
            failure = error
    raise DecompositionError(f"no LAPACK driver converged ({failure})")


def _shared_out(driver: Driver, matrices: Matrices) -> tuple[Matrices, ...]:
    """One thread for each part of the stack: LAPACK's own threads gain little on a matrix."""
    count, rows, columns = matrices.shape
    rank = min(rows, columns)
    if matrices.size * rank < _SHARED_WORK and rows * columns < _BLAS_THREADING_ELEMENTS:
        return tuple(driver(matrices))
    if count == 1 and rank >= _THREADED_RANK:
        return tuple(driver(matrices))
    if count == 1 or matrices.size * rank < _SHARED_WORK:
        with one_blas_thread():
            return tuple(driver(matrices))
    results = parallel_map(driver, np.array_split(matrices, min(count, thread_count())))
    return tuple(np.concatenate(parts) for parts in zip(*results, strict=True))


def _svd_divide_and_conquer(matrices: Matrices) -> tuple[Matrices, ...]:
    u, s, vh = np.linalg.svd(matrices, full_matrices=False)
    if np.isnan(s).any() or np.isnan(u[:, 0]).any():  # some builds fail without saying so
        raise np.linalg.LinAlgError("gesdd returned NaN")
    return u, s, vh


def _svd_qr_iteration(matrix: Matrices) -> tuple[Matrices, ...]:
    import scipy.linalg

    return tuple(scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd"))


def _eigh_qr_iteration(matrix: Matrices) -> tuple[Matrices, ...]:
    import scipy.linalg

    return tuple(scipy.linalg.eigh(matrix, driver="ev"))
