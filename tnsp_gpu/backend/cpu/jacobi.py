"""The compiled SVD for stacks of small real matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cpu.permute import kernel_name
from tnsp_gpu.backend.cpu.threads import thread_count

# The short side up to which the kernel beats LAPACK. It grows with the lanes of a register.
_MOST_COLUMNS = {"avx512": 24, "avx2": 16, "baseline": 8, None: 0}[kernel_name()]
_MOST_ELEMENTS = 2048  # a register's worth of matrices must stay in the cache together
_SHARED_WORK = 100_000

if _MOST_COLUMNS:
    import tnsp_gpu.backend.cpu._native as _native


def suits(matrices: NDArray[Any]) -> bool:
    count, rows, columns = matrices.shape
    short = min(rows, columns)
    return (
        matrices.dtype.kind == "f"
        and short <= _MOST_COLUMNS
        and count >= max(2, short // 5)
        and rows * columns <= _MOST_ELEMENTS
    )


def svd(matrices: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]] | None:
    """None if it did not converge. As in NumPy, single precision is worked on in double."""
    wide = matrices.shape[1] < matrices.shape[2]
    tall = np.array(matrices.swapaxes(1, 2) if wide else matrices, np.float64, order="C")
    count, _, columns = tall.shape
    u, s, vh = np.empty_like(tall), np.empty((count, columns)), np.empty((count, columns, columns))
    threads = thread_count() if tall.size * columns >= _SHARED_WORK else 1
    if not _native.jacobi_svd(tall, u, s, vh, threads):
        return None
    u, s, vh = (factor.astype(matrices.dtype, copy=False) for factor in (u, s, vh))
    return (vh.swapaxes(1, 2), s, u.swapaxes(1, 2)) if wide else (u, s, vh)
