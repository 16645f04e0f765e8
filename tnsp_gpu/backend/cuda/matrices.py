"""Small operations on stacks of matrices, none of which waits for the GPU."""

import os

import cupy
import numpy as np

from tnsp_gpu.backend.protocol import Array

CUBLAS_TF32 = os.environ.get("CUPY_TF32", "0") not in ("", "0")
"""CuPy's own switch, which would leave three digits in single precision."""


def adjoint(matrices: Array) -> Array:
    flipped = matrices.swapaxes(-1, -2)
    return cupy.conjugate(flipped) if matrices.dtype.kind == "c" else flipped


def product(left: Array, right: Array) -> Array:
    """The matrix product to the full precision of the data type."""
    if CUBLAS_TF32 and left.dtype.char in "fF":
        return cupy.matmul(in_double(left), in_double(right)).astype(left.dtype)
    return cupy.matmul(left, right)


def in_double(array: Array) -> Array:
    return array.astype(np.result_type(array.dtype, np.float64), copy=False)


def hermitian(matrices: Array) -> Array:
    """The Hermitian matrices that the lower triangles stand for."""
    half = (cupy.tril(matrices) + cupy.tril(matrices, -1)) * 0.5
    return half + adjoint(half)


def largest(matrices: Array) -> Array:
    """The largest modulus in each matrix; NaN if it holds one."""
    return cupy.max(cupy.absolute(matrices), axis=(1, 2))


def frobenius(matrices: Array) -> Array:
    """The norm of each matrix, for elements whose squares cannot overflow."""
    moduli = cupy.absolute(matrices)
    return cupy.sqrt(cupy.sum(moduli * moduli, axis=(1, 2)))


def overlap_error(columns: Array) -> Array:
    """How far each matrix is from having orthonormal columns."""
    unit = cupy.eye(columns.shape[2], dtype=columns.dtype)
    return largest(product(adjoint(columns), columns) - unit)


def tolerance(matrices: Array) -> float:
    """The relative error allowed to a driver: wide enough for Jacobi, and far from garbage."""
    return 200 * float(np.finfo(matrices.dtype).eps) * float(np.sqrt(max(matrices.shape[1:])))
