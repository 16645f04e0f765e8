"""The SVD of a stack of square matrices, from routines that batch at any size.

cuSOLVER batches the SVD only up to 32 × 32, except for gesvda, which goes through a† a and loses
the small half of a decaying spectrum. Its Hermitian eigensolver does batch, and

    | 0   a |  | u |       | u |
    | a†  0 |  | v |  =  s | v |

gives every s to the rounding error of the largest. Where s is tiny, the vectors of s and -s mix,
and the u and v are no longer orthonormal. The error is about epsilon / s, so making them
orthonormal again, largest s first, changes u s v† only by epsilon.
"""

from functools import lru_cache
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cuda.matrices import adjoint, in_double
from tnsp_gpu.backend.cuda.uploads import upload
from tnsp_gpu.backend.protocol import Array


def embedded_svd(matrices: Array) -> tuple[Array, Array, Array]:
    count, size, _ = matrices.shape
    embedding = cupy.zeros((count, 2 * size, 2 * size), matrices.dtype)
    embedding[:, :size, size:] = matrices
    embedding[:, size:, :size] = adjoint(matrices)
    values, vectors = cupy.linalg.eigh(embedding)
    s = cupy.maximum(values[:, : size - 1 : -1], 0)
    vectors = in_double(vectors[:, :, : size - 1 : -1])

    # In the null space a u or a v can be missing altogether. Noise of the size that a vector's
    # error has anyway supplies one.
    limits = np.finfo(matrices.dtype)
    rounding = cupy.maximum(s[:, :1] * float(limits.eps), float(limits.tiny))
    noise = _noise(size, matrices.device.id) * (rounding / (s + rounding))[:, None, :]
    uh, vh = (_orthonormal_rows(adjoint(v + noise)) for v in (vectors[:, :size], vectors[:, size:]))
    return adjoint(uh).astype(matrices.dtype, copy=False), s, vh.astype(matrices.dtype, copy=False)


@lru_cache(maxsize=16)
def _noise(size: int, card: int) -> Array:
    """A fixed matrix in general position. `GPU` keeps each GPU's copy apart.

    It is half an orthogonal matrix, so that it cannot cancel vectors that are sound.
    """
    draws: NDArray[Any] = np.random.default_rng((size, size)).standard_normal((size, size))
    return upload(np.linalg.qr(draws)[0] / 2)


def _orthonormal_rows(rows: Array) -> Array:
    """Gram-Schmidt by Cholesky. The second pass removes the rounding errors of the first."""
    for _ in range(2):
        rows = cupy.linalg.solve(cupy.linalg.cholesky(cupy.matmul(rows, adjoint(rows))), rows)
    return rows
