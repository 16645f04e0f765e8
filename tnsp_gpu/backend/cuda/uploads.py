"""Copying host arrays to the current GPU, with little page-locked memory."""

from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cuda.layouts import memory_order
from tnsp_gpu.backend.protocol import Array

MOST_STAGED_BYTES = 1 << 18


def upload(array: NDArray[Any]) -> Array:
    """A copy with the same order in memory, since that decides how its sums are rounded."""
    if array.flags.c_contiguous:
        return _in_c_order(array)
    order, back = memory_order(array.strides)
    return _in_c_order(array.transpose(order)).transpose(back)


def _in_c_order(array: NDArray[Any]) -> Array:
    # asarray need not wait for the GPU, because it stages a copy in page-locked memory. But it
    # rounds that up to a power of two and never gives it back, and no plan counts it.
    if array.nbytes <= MOST_STAGED_BYTES:
        return cupy.asarray(array)
    source = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
    target = cupy.empty(source.shape, source.dtype)
    target.set(source)
    cupy.cuda.get_current_stream().synchronize()  # after which the source may change
    return target
