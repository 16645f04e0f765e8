"""The compiled QR decomposition for real matrices of moderate size."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cpu.permute import kernel_name
from tnsp_gpu.backend.cpu.threads import thread_count

# A strip of columns, and the reflections that it reads, must stay in the cache.
_MOST_ELEMENTS = 1 << 19 if kernel_name() else 0
_MOST_ROWS = 8192
_SHARED_WORK = 100_000

if _MOST_ELEMENTS:
    import tnsp_gpu.backend.cpu._native as _native


def suits(matrices: NDArray[Any]) -> bool:
    _, rows, columns = matrices.shape
    return matrices.dtype.kind == "f" and rows <= _MOST_ROWS and rows * columns <= _MOST_ELEMENTS


def qr(matrices: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """As in NumPy, single precision is worked on in double."""
    count, rows, columns = matrices.shape
    rank = min(rows, columns)
    q, r = np.empty((count, rows, rank)), np.empty((count, rank, columns))
    threads = thread_count() if count > 1 and matrices.size * rank >= _SHARED_WORK else 1
    _native.householder_qr(np.require(matrices, np.float64, ("C", "A")), q, r, threads)
    return q.astype(matrices.dtype, copy=False), r.astype(matrices.dtype, copy=False)
