"""Contractions and permutations by cuTENSOR. Each returns None if the caller must do the work."""

from collections.abc import Callable, Hashable
from contextlib import nullcontext, suppress
from math import prod
from types import ModuleType
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cuda.memory import is_exhaustion
from tnsp_gpu.backend.cuda.notices import Notices, brief
from tnsp_gpu.backend.cuda.settings import Settings
from tnsp_gpu.backend.protocol import Array, ContractionSpec, DType, Shape

Attempt = Callable[[Array, Array], "Array | None"]

# Estimates of where the work repays a plan.
_FEWEST_MULTIPLICATIONS = 1 << 16
_FEWEST_PERMUTED = 1 << 14
_LARGE_ELEMENTS = 1 << 20
_MOST_ELEMENTS = (1 << 31) - 1  # some versions crash the process on larger tensors
_MOST_PLANS = 8192  # CuPy never frees one
# CuPy asserts that a plan needs no more workspace than cuTENSOR estimated.
_REFUSALS = (RuntimeError, ValueError, TypeError, AssertionError)


def import_cutensor() -> tuple[ModuleType, ModuleType]:
    """CuPy's cuTENSOR functions, and the binding that holds their constants."""
    # The binding links two libraries, and CuPy's own loader stops after the first.
    for library in ("cutensor", "cutensorMg"):
        with suppress(ImportError, RuntimeError, OSError):  # the system's loader may yet find it
            from cuda.pathfinder import load_nvidia_dynamic_lib

            load_nvidia_dynamic_lib(library)
    import cupyx.cutensor
    from cupy_backends.cuda.libs import cutensor as binding

    return cupyx.cutensor, binding


class CuTensor:
    """cuTENSOR on one GPU. The constructor raises unless its tests come out right."""

    def __init__(self, settings: Settings, notices: Notices) -> None:
        self._library, binding = import_cutensor()
        self._notices = notices
        self._takes_small_blocks = settings.cutensor == "always"
        self._single_compute = binding.COMPUTE_DESC_TF32 if settings.tf32 else 0
        self._accepted: dict[Hashable, bool] = {}
        number = binding.get_version()
        self.version = f"{number // 10000}.{number // 100 % 100}.{number % 100}"
        self._needs_zeros: set[str] = set()
        self._probe()

    def plan_contraction(self, spec: ContractionSpec, copy: Callable[[Array], Array]) -> Attempt:
        sizes = spec.sizes()
        left_modes, right_modes = (
            tuple(m for m in operand.modes if sizes[m] > 1) for operand in (spec.left, spec.right)
        )
        # The result keeps its operands' order in memory, with the batch modes outermost.
        in_memory = spec.left.strides_by_mode() | spec.right.strides_by_mode()
        kept = [m for m in in_memory if m in spec.output]
        kept.sort(key=lambda mode: not (mode in left_modes and mode in right_modes))
        result_modes, result_shape = tuple(kept), tuple(sizes[m] for m in kept)
        kept += [m for m in spec.output if sizes[m] == 1]
        full_shape = tuple(sizes[m] for m in kept)
        axes = tuple(kept.index(m) for m in spec.output)

        largest = max(prod(result_shape), prod(spec.left.shape), prod(spec.right.shape))
        small = prod(sizes.values()) < _FEWEST_MULTIPLICATIONS
        if set(left_modes) <= set(kept) or not self._suits(spec.dtype, largest, small):
            return lambda left, right: None
        compute = self._single_compute if spec.dtype.char in "fF" else 0

        def contract(left: Array, right: Array) -> Array:
            left, right = (_squeezed(array) for array in (left, right))
            left, right = (a if min(a.strides) > 0 else copy(a) for a in (left, right))
            result = self._new_result("contraction", result_shape, spec.dtype)
            self._library.contraction(
                1, left, left_modes, right, right_modes, 0, result, result_modes,
                compute_desc=compute,
            )  # fmt: skip
            return result.reshape(full_shape).transpose(axes)

        return lambda left, right: self._attempt("contraction", spec, contract, left, right)

    def permute(self, array: Array) -> "Array | None":
        """A copy in C order."""
        if not self._suits(array.dtype, array.size, array.size < _FEWEST_PERMUTED):
            return None
        source = _squeezed(array)
        if not source.ndim or min(source.strides) <= 0:
            return None
        key = (source.dtype, source.shape, source.strides)
        result = self._attempt("permutation", key, self._permuted, source)
        return None if result is None else result.reshape(array.shape)

    def _permuted(self, source: Array) -> Array:
        return self._permute(source, self._new_result("permutation", source.shape, source.dtype))

    def _permute(self, source: Array, result: Array) -> Array:
        modes = tuple(range(source.ndim))
        self._library.elementwise_binary(1, source, modes, 0, result, modes, out=result)
        return result

    def _new_result(self, operation: str, shape: Shape, dtype: DType) -> Array:
        return (cupy.zeros if operation in self._needs_zeros else cupy.empty)(shape, dtype)

    def _suits(self, dtype: DType, elements: int, small: bool) -> bool:
        worthwhile = self._takes_small_blocks or not small
        return worthwhile and dtype.kind in "fc" and elements <= _MOST_ELEMENTS

    def _has_room(self, arrays: tuple[Array, ...]) -> bool:
        """A growing bond passes through many small layouts before the large ones that count."""
        is_large = max(array.size for array in arrays) >= _LARGE_ELEMENTS
        return len(self._accepted) < (_MOST_PLANS if is_large else _MOST_PLANS // 2)

    def _attempt(
        self, operation: str, key: Hashable, run: Callable[..., Array], *arrays: Array
    ) -> "Array | None":
        # CuPy caches a null descriptor for what was refused, so that must never be sent again.
        accepted = self._accepted.get(key)
        if not (self._has_room(arrays) if accepted is None else accepted):
            return None
        try:
            result = run(*arrays)
        except MemoryError:
            return None  # the other path needs no workspace
        except _REFUSALS as error:
            self._accepted[key] = False
            if not is_exhaustion(error):
                shapes = " and ".join(str(array.shape) for array in arrays)
                self._notices.fell_back(
                    f"cuTENSOR refused a {operation}",
                    f"shapes {shapes}, {brief(error)}. It is done without cuTENSOR",
                )
            return None
        self._accepted[key] = True
        return result

    def _probe(self) -> None:
        """An import proves little: on a V100 it is the first contraction that fails."""
        for dtype in (np.float64, np.float32, np.complex64, np.complex128):
            # A refusal of the other types, or of a permutation, is reported when it is met.
            with nullcontext() if dtype is np.float64 else suppress(*_REFUSALS):
                self._probe_contraction(np.dtype(dtype))
            with suppress(*_REFUSALS):
                self._probe_permutation(np.dtype(dtype))

    def _probe_contraction(self, dtype: DType) -> None:
        a, b = _counted((2, 3, 4), dtype), _counted((5, 3), dtype)
        operands = (cupy.asarray(a), (0, 1, 2), cupy.asarray(b), (3, 1))
        self._test(
            "contraction",
            lambda result: self._library.contraction(1, *operands, 0, result, (2, 3, 0)),
            np.einsum("abc,db->cda", a, b),
        )

    def _probe_permutation(self, dtype: DType) -> None:
        """Real work hands it views, and nothing would notice if their strides were misread."""
        array = _counted((2, 3, 4), dtype)
        view, expected = (a[:, 1:].transpose(2, 0, 1) for a in (cupy.asarray(array), array))
        self._test("permutation", lambda result: self._permute(view, result), expected)

    def _test(
        self, operation: str, write: Callable[[Array], Array], expected: NDArray[Any]
    ) -> None:
        """A result's old contents are scaled by zero, and the header leaves open if they are read.

        So they are NaN here at first. Only if that shows are the results cleared before each call.
        """
        for contents in (np.nan, 0):
            result = cupy.asarray(np.full(expected.shape, contents, expected.dtype))
            if np.allclose(write(result).get(), expected):
                return
            self._needs_zeros.add(operation)
        raise ArithmeticError(f"a test {operation} came out wrong")


def _counted(shape: Shape, dtype: DType) -> NDArray[Any]:
    return np.arange(prod(shape)).reshape(shape).astype(dtype)


def _squeezed(array: Array) -> Array:
    """cuTENSOR refuses a stride of 0, which an axis of size 1 may well have."""
    if 1 not in array.shape:
        return array
    return array[(*(0 if size == 1 else slice(None) for size in array.shape), ...)]
