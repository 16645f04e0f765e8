"""Copying and reshaping host arrays through the permutation kernel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cpu.permute import copy_into
from tnsp_gpu.backend.cpu.recycling import without_spares
from tnsp_gpu.backend.cpu.threads import thread_count
from tnsp_gpu.backend.protocol import Shape

_SMALL_ELEMENTS = 256  # up to here NumPy's copy is over before the kernel is entered
_THREADED_BYTES = 1 << 20


@without_spares
def copy(array: NDArray[Any]) -> NDArray[Any]:
    if array.size <= _SMALL_ELEMENTS:
        return array.copy()
    result = np.empty(array.shape, array.dtype)
    copy_into(array, result, thread_count() if array.nbytes >= _THREADED_BYTES else 1)
    return result


def reshape(array: NDArray[Any], shape: Shape) -> NDArray[Any]:
    if array.size <= _SMALL_ELEMENTS or array.flags.c_contiguous:
        return array.reshape(shape)
    try:
        return array.reshape(shape, copy=False)
    except ValueError:
        return copy(array).reshape(shape)
