"""The SVD drivers, and which of them suits a stack."""

from collections.abc import Callable

import cupy

from tnsp_gpu.backend.cuda import polar
from tnsp_gpu.backend.cuda.drivers import Driver, Stacks, one_by_one
from tnsp_gpu.backend.cuda.embedded_svd import embedded_svd
from tnsp_gpu.backend.cuda.matrices import adjoint, product
from tnsp_gpu.backend.cuda.notices import Notices
from tnsp_gpu.backend.protocol import Array, Shape

_JACOBI_BATCH_SIDE = 32  # cuSOLVER's limit
# Estimates, not measurements.
_EMBEDDED_SIDE = 128
_EMBEDDED_COUNT = 4
_POLAR_SIDE = 256
_TALL_RATIO = 2


class SvdDrivers:
    def __init__(self, preferred: str, notices: Notices) -> None:
        library = polar.binding() if preferred in ("auto", "gesvdp") else None
        self._polar = None if library is None else one_by_one(polar.PolarSvd(library))
        if preferred == "gesvdp" and self._polar is None:
            notices.fell_back("gesvdp is not available", "pip install nvmath-python brings it")
            preferred = "auto"
        self._preferred = preferred

    def describe(self) -> str:
        if self._preferred != "auto":
            return f"{self._preferred} first (TNSP_SVD_DRIVER)"
        large = "gesvdp" if self._polar else "gesvd (nvmath-python would add gesvdp)"
        return (
            f"stacks: batched gesvdj to {_JACOBI_BATCH_SIDE}, batched syevj to {_EMBEDDED_SIDE}; "
            f"else gesvd, and from {_POLAR_SIDE} {large}"
        )

    def for_shape(self, shape: Shape) -> list[Driver]:
        """The drivers to try in turn, for matrices with no more columns than rows."""
        count, rows, columns = shape
        tall = rows >= _TALL_RATIO * columns
        small_stack = count > 1 and columns <= _JACOBI_BATCH_SIDE
        routines = {
            "gesvd": _after_qr(_gesvd, tall),
            "gesvdj": _after_qr(_gesvdj, rows > _JACOBI_BATCH_SIDE if small_stack else tall),
            "syevj": _after_qr(embedded_svd, rows > columns),
        }
        if self._polar is not None:
            routines["gesvdp"] = _after_qr(self._polar, tall)

        if self._preferred != "auto":
            first = self._preferred
        elif small_stack:
            first = "gesvdj"
        elif count >= _EMBEDDED_COUNT and columns <= _EMBEDDED_SIDE:
            first = "syevj"
        elif self._polar is not None and columns >= _POLAR_SIDE:
            first = "gesvdp"
        else:
            first = "gesvd"
        return [Driver(name, routines[name]) for name in dict.fromkeys((first, "gesvd", "gesvdj"))]


def _after_qr(routine: Callable[[Array], Stacks], needed: bool) -> Callable[[Array], Stacks]:
    def run(matrices: Array) -> Stacks:
        q, r = cupy.linalg.qr(matrices)
        u, s, vh = routine(r)
        return product(q, u), s, vh

    return run if needed else routine


def _gesvd(matrices: Array) -> Stacks:
    def thin_svd(array: Array) -> Stacks:
        return tuple(cupy.linalg.svd(array, full_matrices=False))

    # CuPy loops over a stack in C, but hands one of small matrices to gesvdj.
    loops_in_c = matrices.shape[0] > 1 and matrices.shape[1] > _JACOBI_BATCH_SIDE
    return thin_svd(matrices) if loops_in_c else one_by_one(thin_svd)(matrices)


def _gesvdj(matrices: Array) -> Stacks:
    import cupyx.cusolver

    def jacobi(array: Array) -> Stacks:
        u, s, v = cupyx.cusolver.gesvdj(array, full_matrices=False)
        return u, s, adjoint(v)

    batches = matrices.shape[1] <= _JACOBI_BATCH_SIDE
    return jacobi(matrices) if batches else one_by_one(jacobi)(matrices)
