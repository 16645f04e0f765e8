"""CuPy's functions, with none of the keywords that only NumPy has."""

import numpy as np

from cupy._array import allocated, contents, launched, ndarray, operand, uploaded

__all__ = [
    "all", "argsort", "asarray", "ascontiguousarray", "asnumpy", "broadcast_to", "concatenate",
    "empty", "eye", "from_dlpack", "full", "matmul", "max", "min", "stack", "sum", "take",
    "take_along_axis", "tensordot", "tril", "where", "zeros",
]  # fmt: skip


def _in_c_order(name, host):
    """NumPy's result follows the memory order of its operands, and CuPy's does not."""
    return launched(name, np.asarray(host, order="C"))


def asarray(a, dtype=None):
    if isinstance(a, ndarray):
        return a.astype(dtype or a.dtype, copy=False)
    in_columns = isinstance(a, np.ndarray) and a.flags.fnc
    return uploaded(np.array(a, dtype, order="F" if in_columns else "C"))


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


def from_dlpack(array):
    if array.__dlpack_device__()[0] != 2:
        raise TypeError("CPU arrays cannot be directly imported to CuPy")
    return array.__dlpack__(stream=1, max_version=(1, 0)).array


def empty(shape, dtype=float, order="C"):
    array = allocated(np.empty(shape, dtype, order))
    array._host.reshape(-1, order="A").view(np.uint8).fill(255)  # NaN in every floating type
    return array


def zeros(shape, dtype=float, order="C"):
    return launched("fill", np.zeros(shape, dtype, order))


def full(shape, fill_value, dtype=None):
    return launched("fill", np.full(shape, operand(fill_value), dtype))


def eye(N, M=None, k=0, dtype=float):
    return launched("fill", np.eye(N, M, k, dtype))


def tril(m, k=0):
    return _in_c_order("tril", np.tril(contents(m), k))


def broadcast_to(array, shape):
    return array._view(np.broadcast_to(contents(array), shape))


def concatenate(tup, axis=0):
    return _in_c_order("concatenate", np.concatenate([contents(part) for part in tup], axis))


def stack(tup, axis=0):
    return _in_c_order("concatenate", np.stack([contents(part) for part in tup], axis))


def take(a, indices, axis=None):
    return _in_c_order("take", np.take(contents(a), contents(indices), axis, mode="wrap"))


def take_along_axis(a, indices, axis):
    wrapped = contents(indices) % (a.shape[axis] or 1)
    return _in_c_order("take", np.take_along_axis(contents(a), wrapped, axis))


def where(condition, x, y):
    return _in_c_order("where", np.where(contents(condition), operand(x), operand(y)))


def argsort(a, axis=-1):
    return _in_c_order("argsort", np.argsort(contents(a), axis, kind="stable"))


def matmul(x1, x2):
    # CuPy copies a stack that is not in C order, and a matrix that is in neither order.
    stacked = contents(x1).ndim > 2 or contents(x2).ndim > 2
    x1, x2 = (
        x
        if x._host.flags.c_contiguous or (x._host.flags.f_contiguous and not stacked)
        else x.copy()
        for x in (x1, x2)
    )
    with np.errstate(all="ignore"):
        return launched("matmul", np.matmul(x1._host, x2._host, order="C"))


def sum(a, axis=None, dtype=None, *, keepdims=False):
    with np.errstate(all="ignore"):
        return _in_c_order("sum", contents(a).sum(axis, dtype, keepdims=keepdims))


def max(a, axis=None, *, keepdims=False):
    return _in_c_order("max", contents(a).max(axis, keepdims=keepdims))


def min(a, axis=None, *, keepdims=False):
    return _in_c_order("min", contents(a).min(axis, keepdims=keepdims))


def all(a, axis=None, *, keepdims=False):
    return _in_c_order("all", contents(a).all(axis, keepdims=keepdims))


def ascontiguousarray(a):
    return a if a.flags.c_contiguous else a.copy(order="C")


def tensordot(a, b, axes=2):
    return launched("matmul", np.tensordot(contents(a), contents(b), axes))
