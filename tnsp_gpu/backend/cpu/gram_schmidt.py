"""The compiled orthonormalisation for stacks of small matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cpu import arrays, linalg
from tnsp_gpu.backend.cpu.permute import kernel_name
from tnsp_gpu.backend.cpu.threads import thread_count

# A register's worth of matrices must stay in the cache together.
_MOST_ELEMENTS = 16384 if kernel_name() else 0
_FEWEST_MATRICES = 4
_SHARED_WORK = 200_000

if _MOST_ELEMENTS:
    import tnsp_gpu.backend.cpu._native as _native


def orthonormalise(matrices: NDArray[Any]) -> NDArray[Any]:
    count, rows, columns = matrices.shape
    if count < _FEWEST_MATRICES or rows * columns > _MOST_ELEMENTS:
        return linalg.qr(matrices)[0]
    source = (
        matrices
        if matrices.flags.c_contiguous and matrices.flags.aligned
        else arrays.copy(matrices)
    )
    basis = np.empty_like(source)
    threads = thread_count() if source.size * columns >= _SHARED_WORK else 1
    _native.orthonormalise(source, basis, threads)
    return basis
