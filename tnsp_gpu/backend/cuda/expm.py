"""The exponential of a stack of matrices, from matrix products alone.

CuPy's own takes one matrix at a time and waits for the GPU on each. Here every matrix is halved
until its Taylor series converges, and the sum is squared as often.
"""

from math import factorial, isfinite

import cupy

from tnsp_gpu.backend.cuda.matrices import in_double
from tnsp_gpu.backend.errors import NonFiniteError
from tnsp_gpu.backend.protocol import Array

_TERMS = 20  # 1/20! is below the rounding error
_BLOCK = 4


def expm(matrices: Array) -> Array:
    exponents = in_double(matrices)
    halvings = cupy.ceil(cupy.log2(cupy.maximum(_growth_rate(exponents), 1)))[:, None, None]
    most = float(cupy.max(halvings).get())
    if not isfinite(most):
        raise NonFiniteError
    result = _taylor(exponents * cupy.power(0.5, halvings))
    for done in range(int(most)):
        result = cupy.where(halvings > done, cupy.matmul(result, result), result)
    return result.astype(matrices.dtype, copy=False)


def _one_norm(matrices: Array) -> Array:
    return cupy.max(cupy.sum(cupy.absolute(matrices), axis=1), axis=1)


def _growth_rate(matrices: Array) -> Array:
    """A bound on |a^k|^(1/k) for k from 12. The norm itself can be far larger, and cost digits."""
    norms = cupy.maximum(_one_norm(matrices), 1)
    unit = matrices / norms[:, None, None]
    square = cupy.matmul(unit, unit)
    fourth = cupy.matmul(square, square)
    fifth = cupy.matmul(fourth, unit)
    roots = cupy.power(_one_norm(fourth), 1 / 4), cupy.power(_one_norm(fifth), 1 / 5)
    return norms * cupy.maximum(*roots)


def _taylor(matrices: Array) -> Array:
    """Horner's rule in the fourth power, which takes 7 products in place of 18."""
    powers = [cupy.eye(matrices.shape[1], dtype=matrices.dtype), matrices]
    while len(powers) <= _BLOCK:
        powers.append(cupy.matmul(powers[-1], matrices))
    result = None
    for start in range(_TERMS - _BLOCK, -1, -_BLOCK):
        result = 0 if result is None else cupy.matmul(result, powers[_BLOCK])
        for offset in reversed(range(_BLOCK)):
            result = powers[offset] * (1 / factorial(start + offset)) + result
    return result
