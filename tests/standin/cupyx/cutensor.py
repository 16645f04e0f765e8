"""cuTENSOR, with its rules on types, labels and strides."""

import numpy as np
from cuda import _loaded
from cupy._array import allocated, contents
from cupy_backends.cuda.libs.cutensor import COMPUTE_DESC_TF32, CuTensorError
from standin import config, record_launch, require_installed

__all__ = ["contraction", "elementwise_binary"]

require_installed("cutensor")
if "cutensorMg" not in _loaded.libraries and "pathfinder" not in config.absent:
    raise ImportError("libcutensorMg.so.2: cannot open shared object file")


def contraction(alpha, A, mode_A, B, mode_B, beta, C, mode_C, *, compute_desc=0):
    (a, modes_a), (b, modes_b), (c, modes_c) = _checked(
        "contraction", (alpha, beta), (A, mode_A), (B, mode_B), (C, mode_C)
    )
    labels = modes_a + modes_b + modes_c
    if not a.ndim or not b.ndim or any(labels.count(label) == 1 for label in labels):
        raise CuTensorError("CUTENSOR_STATUS_NOT_SUPPORTED")
    if np.may_share_memory(c, a) or np.may_share_memory(c, b):
        raise CuTensorError("CUTENSOR_STATUS_INVALID_VALUE")
    if compute_desc == COMPUTE_DESC_TF32:
        if c.dtype.char not in "fF" or config.capability < 80:
            raise CuTensorError("CUTENSOR_STATUS_NOT_SUPPORTED")
        a, b = _ten_bits(a), _ten_bits(b)
    with np.errstate(all="ignore"):
        product = np.einsum(a, modes_a, b, modes_b, modes_c, optimize=True)
        c[...] = alpha * product + _scaled("contraction", beta, c)
    if config.fail.get("contraction") == "wrong":
        c += 1
    return C


def elementwise_binary(alpha, A, mode_A, gamma, C, mode_C, out=None):
    (a, modes_a), (c, modes_c) = _checked("permutation", (alpha, gamma), (A, mode_A), (C, mode_C))
    with np.errstate(all="ignore"):
        result = alpha * np.einsum(a, modes_a, modes_c) + _scaled("permutation", gamma, c)
    if config.fail.get("permutation") == "wrong":
        result = np.flip(result)
    if out is None:
        return allocated(result)
    contents(out)[...] = result
    return out


def _scaled(operation, factor, old):
    return factor * old if factor or operation in config.reads_result else 0


def _checked(operation, scalars, *operands):
    """Each operand's host array, and its labels as small numbers."""
    hash(scalars)  # CuPy caches them, so a device array will not do
    numbers, extents, checked = {}, {}, []
    for array, labels in operands:
        host = contents(array)
        if host.dtype.kind not in "fc":
            raise TypeError(f"cuTENSOR does not support {host.dtype}")
        if host.dtype != operands[0][0].dtype:
            raise ValueError("unsupported combination of data types")
        if any(type(label) not in (int, str) for label in labels):
            raise TypeError("Cannot create tensor mode")
        if len(labels) != host.ndim:
            raise ValueError("ndim mismatch")
        sizes = zip(labels, host.shape, strict=True)
        if len(set(labels)) < len(labels) or any(extents.setdefault(m, n) != n for m, n in sizes):
            raise CuTensorError("CUTENSOR_STATUS_INVALID_VALUE")
        if not host.size or any(stride <= 0 for stride in host.strides):
            raise CuTensorError("CUTENSOR_STATUS_NOT_SUPPORTED")
        checked.append((host, [numbers.setdefault(label, len(numbers)) for label in labels]))

    record_launch(f"cutensor {operation}")
    if config.fail.get(operation) == "workspace":
        raise AssertionError("Workspace size is larger than the estimated workspace size")
    if config.capability < 75 or config.fail.get(operation, "wrong") != "wrong":
        raise CuTensorError("CUTENSOR_STATUS_NOT_SUPPORTED")
    return checked


def _ten_bits(array):
    bits = np.ascontiguousarray(array).view(np.uint32)
    return ((bits + 0x1000) & 0xFFFFE000).view(array.dtype)
