"""Strided copies through the compiled kernel, or through NumPy where that is the better tool."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

try:
    import tnsp_gpu.backend.cpu._native as _native
except ImportError:
    _HAS_KERNEL = False
else:
    _HAS_KERNEL = True

_KERNEL_ITEM_SIZES = frozenset({1, 4, 8, 16})
_NUMERIC_KINDS = "biufc"
# NumPy finishes a smaller array before the kernel has made its plan.
_FEWEST_KERNEL_ITEMS = 1024


def copy_into(source: NDArray[Any], target: NDArray[Any], threads: int) -> None:
    """Copy `source`, with any strides, into the C-contiguous `target` of its shape and dtype.

    `threads` is an upper limit: only large arrays use more than one.
    """
    if _suits_kernel(source) and source.dtype == target.dtype:
        try:
            _native.copy(source, target, threads)
        except BufferError:
            # The two overlap, which NumPy resolves through a temporary.
            np.copyto(target, source)
    else:
        np.copyto(target, source, casting="no")


def kernel_name() -> str | None:
    """The kernel's instruction set ("avx512", "avx2" or "baseline"); None if it was not built."""
    return _native.instruction_sets()[0] if _HAS_KERNEL else None


def _suits_kernel(source: NDArray[Any]) -> bool:
    return (
        source.size >= _FEWEST_KERNEL_ITEMS
        and _HAS_KERNEL
        and source.itemsize in _KERNEL_ITEM_SIZES
        and source.dtype.kind in _NUMERIC_KINDS
    )
