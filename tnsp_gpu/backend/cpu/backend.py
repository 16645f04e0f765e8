"""The host as a `Backend`."""

import platform
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cpu import (
    arrays,
    contraction,
    gram_schmidt,
    linalg,
    long_sums,
    memory,
    threads,
)
from tnsp_gpu.backend.cpu.norm import norm
from tnsp_gpu.backend.cpu.permute import kernel_name
from tnsp_gpu.backend.cpu.recycling import spare_bytes, without_spares
from tnsp_gpu.backend.protocol import Binary, DType, Reduction, Shape, Unary

HostArray = NDArray[Any]

_EXTREMES: dict[Reduction, np.ufunc] = {"max": np.maximum, "min": np.minimum}
_own_limit: ContextVar[int | None] = ContextVar("memory_limit", default=None)


@contextmanager
def own_memory_limit(count: int) -> Iterator[None]:
    """Inside the block, this thread sees `count` as the host's `memory_limit`."""
    token = _own_limit.set(count)
    try:
        yield
    finally:
        _own_limit.reset(token)


class CpuBackend:
    """See `Backend` for what each method does. `np.asarray` keeps 0-d results arrays."""

    device = "cpu"
    _shared_limit: int | None = None
    working_bytes = 1 << 22

    workers = staticmethod(threads.thread_count)
    map = staticmethod(threads.parallel_map)
    copy = staticmethod(arrays.copy)
    reshape = staticmethod(arrays.reshape)
    norm = staticmethod(without_spares(norm))
    plan_contraction = staticmethod(contraction.plan_contraction)
    svd = staticmethod(without_spares(linalg.svd))
    qr = staticmethod(without_spares(linalg.qr))
    orthonormalise = staticmethod(without_spares(gram_schmidt.orthonormalise))
    eigh = staticmethod(without_spares(linalg.eigh))
    eig = staticmethod(without_spares(linalg.eig))
    cholesky = staticmethod(without_spares(linalg.cholesky))
    solve = staticmethod(without_spares(linalg.solve))
    expm = staticmethod(without_spares(linalg.expm))

    @without_spares
    def from_host(self, array: HostArray) -> HostArray:
        return array

    @without_spares
    def to_host(self, array: HostArray) -> HostArray:
        return array

    @without_spares
    def full(self, shape: Shape, value: complex, dtype: DType) -> HostArray:
        return np.zeros(shape, dtype) if value == 0 else np.full(shape, value, dtype)

    @without_spares
    def astype(self, array: HostArray, dtype: DType) -> HostArray:
        return array.astype(dtype)

    def assign(self, target: HostArray, index: tuple[Any, ...], source: HostArray) -> None:
        target[index] = source

    def accumulate(self, target: HostArray, source: HostArray) -> None:
        target += source

    @without_spares
    def concatenate(self, arrays: Sequence[HostArray], axis: int) -> HostArray:
        return np.concatenate(arrays, axis)

    @without_spares
    def take(self, array: HostArray, positions: HostArray, axis: int) -> HostArray:
        # Unlike ndarray.take, indexing does not first copy an array that is not in C order.
        return array[(slice(None),) * axis + (positions,)]

    @without_spares
    def take_along(self, array: HostArray, positions: HostArray, axis: int) -> HostArray:
        return np.take_along_axis(array, positions, axis)

    @without_spares
    def unary(self, operation: Unary, array: HostArray) -> HostArray:
        return np.asarray(getattr(np, operation)(array))

    @without_spares
    def binary(
        self, operation: Binary, left: HostArray | complex, right: HostArray | complex
    ) -> HostArray:
        return np.asarray(getattr(np, operation)(left, right))

    @without_spares
    def where(
        self, mask: HostArray, chosen: HostArray | complex, other: HostArray | complex
    ) -> HostArray:
        return np.where(mask, chosen, other)

    @without_spares
    def scale(self, array: HostArray, factors: Sequence[HostArray]) -> HostArray:
        # Factors merge while they stay small, so that the array is passed over once or twice.
        merged: list[HostArray] = []
        for factor in factors:
            if merged and 8 * prod(map(max, merged[-1].shape, factor.shape)) <= array.size:
                merged[-1] = merged[-1] * factor
            else:
                merged.append(factor)
        result = np.asarray(array * merged[0]) if merged else array.copy()
        for factor in merged[1:]:
            result *= factor
        return result

    @without_spares
    def reduce(self, operation: Reduction, array: HostArray, axes: tuple[int, ...]) -> HostArray:
        if operation == "sum":
            return long_sums.total(array, axes)
        return np.asarray(_EXTREMES[operation].reduce(array, axes))

    @without_spares
    def argsort(self, array: HostArray) -> HostArray:
        return np.argsort(array, axis=-1, kind="stable")

    @property
    def memory_limit(self) -> int | None:
        own = _own_limit.get()
        return self._shared_limit if own is None else own

    @memory_limit.setter
    def memory_limit(self, count: int | None) -> None:
        self._shared_limit = count

    def available_memory(self) -> int:
        # Spare blocks count as free. Dropping them here would leave none for a large contraction.
        room = memory.recent_capacity()
        if self.memory_limit is not None:
            room = min(room, self.memory_limit)
        return max(room - memory.resident_memory() + spare_bytes(), 0)

    @without_spares
    def used_memory(self) -> int:
        return memory.resident_memory()

    def peak_memory(self) -> int:
        return memory.peak_resident_memory()

    def synchronize(self) -> None:
        """Host work is finished when its call returns."""

    def describe(self) -> dict[str, str]:
        kernel = kernel_name()
        libraries = [f"{blas.internal_api} {blas.version}" for blas in threads.blas_libraries()]
        return {
            "hardware": f"{platform.machine()}, {threads.usable_cores()} cores",
            "threads": str(threads.thread_count()),
            "blas": ", ".join(libraries) or "unknown",
            "permutation": f"compiled kernel ({kernel})"
            if kernel
            else "NumPy, which is slower: the kernel was not compiled. "
            "Install a C++ compiler and reinstall to get it",
        }
