"""cuSOLVER's polar SVD, gesvdp, which only nvmath-python binds."""

from functools import cache
from types import ModuleType

import cupy
import numpy as np

from tnsp_gpu.backend.cuda.matrices import adjoint
from tnsp_gpu.backend.protocol import Array

CUDA_TYPES = {"f": 0, "d": 1, "F": 4, "D": 5}  # cudaDataType
_WITH_VECTORS = 1
_ECONOMY = 1


@cache
def binding() -> ModuleType | None:
    try:
        from nvmath.bindings import cusolverDn
    except (ImportError, RuntimeError, OSError):
        return None
    module: ModuleType = cusolverDn
    return module


class PolarSvd:
    """u, s, vh of one matrix with no more columns than rows, on one GPU."""

    def __init__(self, library: ModuleType) -> None:
        self._library = library
        self._handles: tuple[int, int] | None = None

    def __call__(self, matrix: Array) -> tuple[Array, Array, Array]:
        try:
            return self._decompose(matrix)
        except MemoryError:
            raise
        except Exception as error:  # nvmath's errors derive from Exception itself
            raise RuntimeError(f"gesvdp: {error}") from error

    def _decompose(self, matrix: Array) -> tuple[Array, Array, Array]:
        library = self._library
        if self._handles is None:
            self._handles = library.create(), library.create_params()
        library.set_stream(self._handles[0], cupy.cuda.get_current_stream().ptr)

        rows, columns = matrix.shape
        scratch = matrix.copy(order="F")
        u = cupy.empty((rows, columns), matrix.dtype, order="F")
        v = cupy.empty((columns, columns), matrix.dtype, order="F")
        s = cupy.empty((columns,), matrix.dtype.char.lower())
        kind, real_kind = CUDA_TYPES[matrix.dtype.char], CUDA_TYPES[s.dtype.char]
        problem = (
            *self._handles, _WITH_VECTORS, _ECONOMY, rows, columns,
            kind, scratch.data.ptr, rows,
            real_kind, s.data.ptr,
            kind, u.data.ptr, rows,
            kind, v.data.ptr, columns,
            kind,
        )  # fmt: skip
        card_bytes, host_bytes = library.xgesvdp_buffer_size(*problem)
        card_space, host_space = cupy.empty((card_bytes,), np.uint8), np.empty(host_bytes, np.uint8)
        status = cupy.empty((1,), np.int32)
        # It shifts a nearly singular matrix. The caller's check decides whether that did harm.
        library.xgesvdp(
            *problem, card_space.data.ptr, card_bytes, host_space.ctypes.data, host_bytes,
            status.data.ptr,
        )  # fmt: skip
        return u, s, adjoint(v)
