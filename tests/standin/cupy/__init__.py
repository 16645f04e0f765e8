"""A strict stand-in for CuPy, backed by NumPy. It is not a GPU."""

import standin as _standin

from cupy import cuda, linalg  # noqa: F401
from cupy._array import ndarray, ufunc  # noqa: F401
from cupy._raw import RawKernel  # noqa: F401
from cupy._routines import *  # noqa: F403

_standin.require_installed("cupy")

__version__ = "14.2.0+standin"

_UFUNCS = (
    "absolute", "add", "ceil", "conjugate", "equal", "exp", "greater", "greater_equal", "isfinite",
    "less", "less_equal", "log", "log2", "logical_and", "logical_not", "logical_or", "maximum",
    "minimum", "multiply", "negative", "power", "sqrt", "subtract", "true_divide",
)  # fmt: skip
globals().update({name: ufunc(name) for name in _UFUNCS})
_pool = cuda.MemoryPool()


def get_default_memory_pool():
    return _pool
