"""A CUDA GPU as a `Backend`."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec

import cupy
import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cuda import report
from tnsp_gpu.backend.cuda.contraction import plan_cublas
from tnsp_gpu.backend.cuda.cutensor import CuTensor
from tnsp_gpu.backend.cuda.drivers import all_true
from tnsp_gpu.backend.cuda.expm import expm
from tnsp_gpu.backend.cuda.kernels import Kernels
from tnsp_gpu.backend.cuda.layouts import reshapes_in_place
from tnsp_gpu.backend.cuda.linalg import Solvers
from tnsp_gpu.backend.cuda.matrices import CUBLAS_TF32
from tnsp_gpu.backend.cuda.memory import CardMemory, is_exhaustion
from tnsp_gpu.backend.cuda.notices import Notices, brief, logger
from tnsp_gpu.backend.cuda.settings import Settings
from tnsp_gpu.backend.cuda.uploads import upload
from tnsp_gpu.backend.errors import OutOfMemoryError
from tnsp_gpu.backend.protocol import (
    Array,
    Binary,
    Contraction,
    ContractionSpec,
    DType,
    Piece,
    Reduction,
    Result,
    Shape,
    Unary,
)

Arguments = ParamSpec("Arguments")


def _on_gpu(
    method: Callable[Concatenate["CudaBackend", Arguments], Result],
) -> Callable[Concatenate["CudaBackend", Arguments], Result]:
    """Make the backend's GPU current for the call alone, and explain a lack of memory."""

    @wraps(method)
    def run(self: "CudaBackend", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with cupy.cuda.Device(self._index):
            try:
                return method(self, *args, **kwargs)
            except (MemoryError, RuntimeError) as error:
                if isinstance(error, OutOfMemoryError) or not is_exhaustion(error):
                    raise
                raise self._memory.exhausted(self.device, error) from None
            finally:
                self._memory.record_peak()

    return run


class CudaBackend:
    """See `Backend` for what each method does."""

    working_bytes = 1 << 28  # an estimate

    def __init__(self, index: int, settings: Settings) -> None:
        self.device = f"cuda:{index}"
        self._index = index
        self._settings = settings
        self._notices = Notices(self.device)
        with cupy.cuda.Device(index):
            self._memory = CardMemory()
            _probe_cupy()
            self._cutensor, self._contraction_path = self._open_cutensor()
            self._kernels = Kernels(self._notices)
            self._solvers = Solvers(settings.svd_driver, self._notices)
        logger.info("%s: contractions by %s", self.device, self._contraction_path)
        if settings.tf32 and self._cutensor is None:
            self._notices.fell_back("TNSP_TF32 has no effect", "it needs cuTENSOR")

    def _open_cutensor(self) -> tuple[CuTensor | None, str]:
        if self._settings.cutensor == "off":
            return None, "cuBLAS (cuTENSOR is off: TNSP_CUTENSOR)"
        try:
            cutensor = CuTensor(self._settings, self._notices)
        except Exception as error:  # whatever is wrong with it, cuBLAS can do the work
            cause = brief(error)
            self._notices.fell_back(
                "cuTENSOR is not usable",
                f"{cause}. cuBLAS does the contractions. cuTENSOR comes with the cuda12 and cuda13 "
                "extras and needs compute capability 7.5; TNSP_CUTENSOR=off silences this",
            )
            return None, f"cuBLAS (cuTENSOR is not usable: {cause})"
        always = self._settings.cutensor == "always"
        return cutensor, "cuTENSOR" if always else "cuTENSOR, and cuBLAS for small blocks"

    # Making and moving data

    @_on_gpu
    def from_host(self, array: NDArray[Any]) -> Array:
        return upload(array)

    @_on_gpu
    def to_host(self, array: Array) -> NDArray[Any]:
        result: NDArray[Any] = array.get()
        return result

    @_on_gpu
    def full(self, shape: Shape, value: complex, dtype: DType) -> Array:
        return cupy.zeros(shape, dtype) if value == 0 else cupy.full(shape, value, dtype)

    @_on_gpu
    def copy(self, array: Array) -> Array:
        result = None
        if array.size and not array.flags.c_contiguous:
            if self._cutensor is not None:
                result = self._cutensor.permute(array)
            if result is None:
                result = self._kernels.permute(array)
        return array.copy(order="C") if result is None else result

    @_on_gpu
    def astype(self, array: Array, dtype: DType) -> Array:
        return array.astype(dtype)

    @_on_gpu
    def reshape(self, array: Array, shape: Shape) -> Array:
        if array.flags.c_contiguous or reshapes_in_place(array.shape, array.strides, tuple(shape)):
            return array.reshape(shape)
        return self.copy(array).reshape(shape)

    @_on_gpu
    def assign(self, target: Array, index: tuple[Any, ...], source: Array) -> None:
        target[index] = source

    @_on_gpu
    def accumulate(self, target: Array, source: Array) -> None:
        cupy.add(target, source, out=target)

    @_on_gpu
    def concatenate(self, arrays: Sequence[Array], axis: int) -> Array:
        return cupy.concatenate(arrays, axis=axis)

    @_on_gpu
    def take(self, array: Array, positions: Array, axis: int) -> Array:
        return cupy.take(array, positions, axis=axis)

    @_on_gpu
    def take_along(self, array: Array, positions: Array, axis: int) -> Array:
        return cupy.take_along_axis(array, positions, axis=axis)

    # Element by element

    @_on_gpu
    def unary(self, operation: Unary, array: Array) -> Array:
        return getattr(cupy, operation)(array)

    @_on_gpu
    def binary(self, operation: Binary, left: Array | complex, right: Array | complex) -> Array:
        if operation == "power":
            _require_integer_result(left, right)
        return getattr(cupy, operation)(left, right)

    @_on_gpu
    def where(self, mask: Array, chosen: Array | complex, other: Array | complex) -> Array:
        return cupy.where(mask, chosen, other)

    @_on_gpu
    def scale(self, array: Array, factors: Sequence[Array]) -> Array:
        result = self._kernels.scale(array, factors) if len(factors) > 1 else None
        if result is None:
            result = cupy.multiply(array, factors[0]) if factors else array.copy()
            for factor in factors[1:]:
                cupy.multiply(result, factor, out=result)
        return result

    @_on_gpu
    def reduce(self, operation: Reduction, array: Array, axes: tuple[int, ...]) -> Array:
        if not axes:
            array, axes = array[..., None], (array.ndim,)
        return getattr(cupy, operation)(array, axis=axes)

    @_on_gpu
    def norm(self, array: Array, axes: tuple[int, ...]) -> Array:
        moduli = cupy.absolute(array)
        if not axes:
            return moduli
        if not array.size:
            return cupy.sum(moduli, axis=axes)
        # Always scaled: to learn whether that is needed would mean waiting for the GPU.
        limits = np.finfo(array.dtype)
        scales = cupy.max(moduli, axis=axes, keepdims=True)
        scales = cupy.minimum(cupy.maximum(scales, float(limits.tiny)), float(limits.max))
        cupy.true_divide(moduli, scales, out=moduli)
        cupy.multiply(moduli, moduli, out=moduli)
        roots = cupy.sqrt(cupy.sum(moduli, axis=axes))
        return cupy.multiply(roots, scales.reshape(roots.shape))

    @_on_gpu
    def argsort(self, array: Array) -> Array:
        return cupy.argsort(array, axis=-1)  # CuPy's sort is always stable

    # Contraction

    def plan_contraction(self, spec: ContractionSpec) -> Contraction:
        if spec.is_empty():
            return lambda left, right: self.full(spec.result_shape(), 0, spec.dtype)

        by_cublas = plan_cublas(spec, self.copy)
        by_cutensor = self._cutensor and self._cutensor.plan_contraction(spec, self.copy)

        @_on_gpu
        def contract(_: CudaBackend, left: Array, right: Array) -> Array:
            result = by_cutensor(left, right) if by_cutensor else None
            return by_cublas(left, right) if result is None else result

        return lambda left, right: contract(self, left, right)

    # Linear algebra

    @_on_gpu
    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        return self._solvers.svd(matrices)

    @_on_gpu
    def qr(self, matrices: Array) -> tuple[Array, Array]:
        return self._solvers.qr(matrices)

    @_on_gpu
    def orthonormalise(self, matrices: Array) -> Array:
        result = self._kernels.orthonormalise(
            matrices if matrices.flags.c_contiguous else self.copy(matrices)
        )
        return self._solvers.qr(matrices)[0] if result is None else result

    @_on_gpu
    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        return self._solvers.eigh(matrices)

    @_on_gpu
    def eig(self, matrices: Array) -> tuple[Array, Array]:
        return self._solvers.eig(matrices)

    @_on_gpu
    def cholesky(self, matrices: Array) -> Array:
        return self._solvers.cholesky(matrices)

    @_on_gpu
    def solve(self, matrices: Array, right_sides: Array) -> Array:
        return self._solvers.solve(matrices, right_sides)

    @_on_gpu
    def expm(self, matrices: Array) -> Array:
        return expm(matrices)

    # Resources

    @property
    def memory_limit(self) -> int | None:
        with cupy.cuda.Device(self._index):
            return self._memory.limit

    @memory_limit.setter
    def memory_limit(self, count: int | None) -> None:
        with cupy.cuda.Device(self._index):
            self._memory.limit = count

    @_on_gpu
    def available_memory(self) -> int:
        return self._memory.available()

    @_on_gpu
    def used_memory(self) -> int:
        return self._memory.used()

    @_on_gpu
    def peak_memory(self) -> int:
        self._memory.record_peak()
        return self._memory.peak

    def workers(self) -> int:
        return 1

    def map(self, work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
        return [work(piece) for piece in pieces]

    def synchronize(self) -> None:
        with cupy.cuda.Device(self._index) as card:
            card.synchronize()

    @_on_gpu
    def describe(self) -> dict[str, str]:
        working = self._kernels.working
        permutation = "tiled kernel" if "permute" in working else "CuPy's copy"
        tf32 = ["cuTENSOR (TNSP_TF32)"] if self._settings.tf32 and self._cutensor else []
        tf32 += ["cuBLAS (CUPY_TF32)"] if CUBLAS_TF32 else []
        return {
            "hardware": report.hardware(self._index),
            **report.versions(),
            "cutensor": self._cutensor.version if self._cutensor else "not in use",
            "contraction": self._contraction_path,
            "permutation": f"cuTENSOR, else {permutation}" if self._cutensor else permutation,
            "scaling": "one-pass kernel" if "scale" in working else "CuPy's multiply",
            "svd": self._solvers.svd_drivers.describe(),
            "tf32": " and ".join(tf32) or "off",
            "fallbacks": self._notices.summary(),
        }


def _require_integer_result(base: Array | complex, exponent: Array | complex) -> None:
    """NumPy refuses an integer to a negative power, where CuPy would give 0."""
    if all(np.dtype(getattr(x, "dtype", type(x))).kind in "bi" for x in (base, exponent)):
        allowed = exponent >= 0  # type: ignore[operator]
        if not (allowed if isinstance(allowed, bool) else all_true(allowed)):
            raise ValueError("Integers to negative integer powers are not allowed.")


def _probe_cupy() -> None:
    """Needs the driver, NVRTC and cuBLAS, so that a broken install fails here and not mid-run."""
    host = np.arange(4.0).reshape(2, 2)
    matrix = cupy.asarray(host)
    if not np.array_equal(cupy.add(cupy.matmul(matrix, matrix), 1).get(), host @ host + 1):
        raise RuntimeError("a 2 × 2 matrix product came out wrong")
