"""Decompositions on one GPU. Each waits for the GPU once, unless a driver fails."""

import cupy
import numpy as np

from tnsp_gpu.backend.cpu import linalg as host
from tnsp_gpu.backend.cuda.drivers import (
    Driver,
    DriverChain,
    Problem,
    Stacks,
    all_true,
    normalised,
    one_by_one,
)
from tnsp_gpu.backend.cuda.matrices import (
    adjoint,
    frobenius,
    hermitian,
    largest,
    overlap_error,
    product,
    tolerance,
)
from tnsp_gpu.backend.cuda.notices import Notices
from tnsp_gpu.backend.cuda.svd import SvdDrivers
from tnsp_gpu.backend.errors import DecompositionError
from tnsp_gpu.backend.protocol import Array

_JACOBI_EIGH_SIDE = 256  # an estimate of where a loop over syevd overtakes batched Jacobi


class Solvers:
    def __init__(self, svd_driver: str, notices: Notices) -> None:
        self._chain = DriverChain(notices)
        self.svd_drivers = SvdDrivers(svd_driver, notices)

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        if matrices.shape[1] < matrices.shape[2]:
            u, s, vh = self.svd(matrices.swapaxes(1, 2))
            return vh.swapaxes(1, 2), s, u.swapaxes(1, 2)
        unit, scales, finite = normalised(matrices)
        drivers = self.svd_drivers.for_shape(unit.shape)
        u, s, vh = self._chain.solve(_SVD, drivers, (unit,), finite)
        return u, s * scales[:, None], vh

    def qr(self, matrices: Array) -> tuple[Array, Array]:
        unit, scales, finite = normalised(matrices)
        drivers = [Driver("geqrf", cupy.linalg.qr)]
        q, r = self._chain.solve(_QR, drivers, (unit,), finite)
        return q, r * scales[:, None, None]

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        unit, scales, finite = normalised(matrices)
        # CuPy gives a stack to syevjBatched, and a single matrix to syevd.
        drivers = [Driver("syevj", cupy.linalg.eigh), Driver("syevd", one_by_one(cupy.linalg.eigh))]
        if unit.shape[0] == 1 or unit.shape[1] > _JACOBI_EIGH_SIDE:
            drivers.reverse()
        values, vectors = self._chain.solve(_EIGH, drivers, (hermitian(unit),), finite)
        return values * scales[:, None], vectors

    def eig(self, matrices: Array) -> tuple[Array, Array]:
        unit, scales, finite = normalised(matrices)
        drivers = [Driver("geev", _geev)]
        values, vectors = self._chain.solve(_EIG, drivers, (unit,), finite)
        return values * scales[:, None], vectors

    def cholesky(self, matrices: Array) -> Array:
        single = matrices.shape[0] == 1
        driver = Driver("potrf", one_by_one(_potrf)) if single else Driver("potrfBatched", _potrf)
        finite = cupy.isfinite(largest(matrices))
        return self._chain.solve(_CHOLESKY, [driver], (matrices,), finite)[0]

    def solve(self, matrices: Array, right_sides: Array) -> Array:
        if not right_sides.size:
            return right_sides.copy()
        drivers = [Driver("getrfBatched", _getrf), Driver("getrf", one_by_one(_getrf))]
        if matrices.shape[0] == 1:
            drivers.reverse()
        finite = cupy.isfinite(cupy.maximum(largest(matrices), largest(right_sides)))
        return self._chain.solve(_SOLVE, drivers, (matrices, right_sides), finite)[0]


def _geev(matrices: Array) -> Stacks:
    values, vectors = cupy.linalg.eig(matrices)
    dtype = np.result_type(matrices.dtype, np.complex64)
    moduli = cupy.absolute(vectors)
    lengths = cupy.sqrt(cupy.sum(moduli * moduli, axis=1, keepdims=True))
    return values.astype(dtype, copy=False), (vectors / lengths).astype(dtype, copy=False)


def _potrf(matrices: Array) -> Stacks:
    return (cupy.linalg.cholesky(matrices),)


def _getrf(matrices: Array, right_sides: Array) -> Stacks:
    return (cupy.linalg.solve(matrices, right_sides),)


# The checks. NaN fails each of them, because it compares as false.


def _is_small(residual: Array, matrices: Array) -> Array:
    """For normalised matrices, whose norm is at least 1 unless they are zero."""
    return frobenius(residual) <= tolerance(matrices) * cupy.maximum(frobenius(matrices), 1)


def _ascends(values: Array) -> Array:
    return cupy.all(values[:, :-1] <= values[:, 1:], axis=1)


def _is_svd(matrices: Array, u: Array, s: Array, vh: Array) -> Array:
    overlap = cupy.maximum(overlap_error(u), overlap_error(vh.swapaxes(1, 2)))
    rebuilds = _is_small(product(u * s[:, None, :], vh) - matrices, matrices)
    return rebuilds & (overlap <= tolerance(matrices)) & _ascends(s[:, ::-1]) & (s[:, -1] >= 0)


def _is_qr(matrices: Array, q: Array, r: Array) -> Array:
    return _is_small(product(q, r) - matrices, matrices) & (overlap_error(q) <= tolerance(matrices))


def _is_eig(matrices: Array, values: Array, vectors: Array) -> Array:
    images = product(matrices.astype(vectors.dtype, copy=False), vectors)
    return _is_small(images - vectors * values[:, None, :], matrices)


def _is_eigh(matrices: Array, values: Array, vectors: Array) -> Array:
    orthonormal = overlap_error(vectors) <= tolerance(matrices)
    return _is_eig(matrices, values, vectors) & orthonormal & _ascends(values)


def _unit_diagonal(lower_triangles: Array, matrices: Array) -> Array:
    """Cholesky's errors are relative to the diagonal of `matrices`, however graded that is."""
    roots = cupy.sqrt(matrices.diagonal(0, 1, 2).real)
    return cupy.tril(lower_triangles) / roots[:, :, None] / roots[:, None, :]


def _is_cholesky(matrices: Array, lower: Array) -> Array:
    error = largest(_unit_diagonal(product(lower, adjoint(lower)) - matrices, matrices))
    return (error <= tolerance(matrices)) & cupy.all(lower.diagonal(0, 1, 2).real > 0, axis=1)


def _require_positive(solved: Array, matrices: Array) -> None:
    """Callers probe with Cholesky, so a plain refusal must move only flags to the host."""
    unit, _, finite = normalised(hermitian(_unit_diagonal(matrices, matrices)))
    try:
        lowest = cupy.linalg.eigh(unit)[0][:, 0]
    except (RuntimeError, np.linalg.LinAlgError):
        return
    positive = finite & ~(lowest <= float(np.finfo(matrices.dtype).eps))
    if not all_true(positive | solved):
        raise DecompositionError("the matrix is not positive definite")


def _is_solution(matrices: Array, right_sides: Array, solutions: Array) -> Array:
    residual = largest(product(matrices, solutions) - right_sides)
    allowed = tolerance(matrices) * matrices.shape[1] * largest(matrices) * largest(solutions)
    return (residual <= allowed) & cupy.isfinite(residual)


_SVD = Problem("svd", _is_svd, host.svd)
_QR = Problem("qr", _is_qr, host.qr)
_EIGH = Problem("eigh", _is_eigh, host.eigh)
_EIG = Problem("eig", _is_eig, host.eig)
_CHOLESKY = Problem("cholesky", _is_cholesky, lambda a: (host.cholesky(a),), _require_positive)
_SOLVE = Problem("solve", _is_solution, lambda a, b: (host.solve(a, b),))
