"""A quick look at how fast a backend multiplies, permutes and decomposes."""

from collections.abc import Callable, Iterable
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from tnsp_gpu.backend.protocol import Array, Backend, ContractionSpec, DType, Operand

_LONG_ENOUGH = 0.01  # seconds; a problem grows until one call takes this long
_REPEATS = 2


class Timing(NamedTuple):
    operation: str
    dtype: str
    size: str
    seconds: float
    rate: float
    unit: str


class _Work(NamedTuple):
    run: Callable[[], object]
    size: str
    amount: float


def measure_speed(backend: Backend) -> list[Timing]:
    single, double = np.dtype(np.float32), np.dtype(np.float64)
    sides = (256, 512, 1024, 2048, 4096)
    return [
        _timed(backend, "gemm", single, _gemm, sides, "GFLOP/s"),
        _timed(backend, "gemm", double, _gemm, sides, "GFLOP/s"),
        _timed(backend, "permutation", double, _permutation, (24, 48, 72), "GB/s"),
        _timed(backend, "svd", double, partial(_svd, 1), (128, 256, 512), "matrices/s"),
        _timed(backend, "svd", double, partial(_svd, 64), (16,), "matrices/s"),
        _timed(backend, "svd", double, partial(_svd, 16), (64,), "matrices/s"),
    ]


def _timed(
    backend: Backend,
    operation: str,
    dtype: DType,
    prepare: Callable[[Backend, DType, int], _Work],
    sides: Iterable[int],
    unit: str,
) -> Timing:
    timing = None
    for side in sides:
        try:
            work = prepare(backend, dtype, side)
            work.run()  # plans and compiles
            seconds = min(_seconds(backend, work.run) for _ in range(_REPEATS))
        except MemoryError:
            if timing is None:
                raise
            break
        timing = Timing(operation, dtype.name, work.size, seconds, work.amount / seconds, unit)
        if seconds >= _LONG_ENOUGH:
            break
    assert timing is not None
    return timing


def _seconds(backend: Backend, run: Callable[[], object]) -> float:
    backend.synchronize()
    start = perf_counter()
    run()
    backend.synchronize()
    return perf_counter() - start


def _random(backend: Backend, dtype: DType, *shape: int) -> Array:
    return backend.from_host(np.random.default_rng(0).random(shape).astype(dtype, copy=False))


def _gemm(backend: Backend, dtype: DType, side: int) -> _Work:
    matrix = _random(backend, dtype, side, side)
    left, right = (Operand(modes, (side, side), (side, 1)) for modes in ((0, 1), (1, 2)))
    multiply = backend.plan_contraction(ContractionSpec(left, right, (0, 2), dtype))
    return _Work(lambda: multiply(matrix, matrix), f"{side} x {side}", 2e-9 * side**3)


def _permutation(backend: Backend, dtype: DType, side: int) -> _Work:
    view = _random(backend, dtype, side, side, side, side).transpose(3, 1, 0, 2)
    read_and_written = 2e-9 * view.size * dtype.itemsize
    return _Work(lambda: backend.copy(view), f"{side}^4", read_and_written)


def _svd(count: int, backend: Backend, dtype: DType, side: int) -> _Work:
    matrices = _random(backend, dtype, count, side, side)
    return _Work(lambda: backend.svd(matrices), f"{count} of {side} x {side}", count)
