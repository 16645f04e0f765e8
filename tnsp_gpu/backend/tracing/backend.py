"""The backend that computes nothing, and counts what another would hold and do.

An array's one value follows arithmetic, and is 1 after a contraction or a decomposition. So checks
pass, spectra are flat and fill their bonds, and an iteration finds that it has converged.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.gemm import plan_gemm
from tnsp_gpu.backend.protocol import (
    Array,
    Backend,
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
from tnsp_gpu.backend.tracing.arrays import Buffer, ShapeArray, Usage, c_strides

_COPIED_WHOLE, _COPIED_SHARE = 1 << 21, 4  # the host permutes a larger operand a part at a time
_FEW_ROWS, _FEW_PRODUCTS = 512, 4_000_000  # but makes no part with less than these
_FEW_SUMS = 64  # a smaller result is not worth packing an operand for
# For each decomposition of a matrix whose shorter side is r: its products, in units of r times
# the elements, and its workspace, in copies of the matrix and in squares of r.
_DECOMPOSITIONS = {
    "svd": (10, 2, 5),
    "qr": (2, 2, 1),
    "eigh": (5, 1, 2),
    "eig": (13, 2, 2),
    "cholesky": (1, 1, 0),
    "solve": (1, 2, 0),
    "expm": (8, 6, 0),
}


class _Trace(NamedTuple):
    usage: Usage
    target: Backend
    limit: int | None


_trace: ContextVar[_Trace] = ContextVar("trace")


@contextmanager
def tracing(target: Backend, limit: int | None = None) -> Iterator[Usage]:
    """Counts the block's work on `SHAPES`, as `target` would do it within `limit` bytes."""
    token = _trace.set(_Trace(Usage(), target, limit))
    try:
        yield _trace.get().usage
    finally:
        _trace.reset(token)


@contextmanager
def rarely() -> Iterator[None]:
    """Work that few numbers call for. A trace counts its memory, but not its arithmetic."""
    usage = _trace.get().usage
    before = usage.flops
    yield
    usage.flops = before


def generated(backend: Backend, shape: Shape, dtype: DType, make: Callable[[], Any]) -> Array:
    """What `make` gives on the host, on `backend`. A trace does not call it."""
    if backend is not SHAPES:
        return backend.from_host(make())
    array = _new(shape, dtype)
    _trace.get().usage.borrow(array.size * 16 * (dtype != np.float64))  # drawn in double precision
    return array


def each_alike(backend: Backend, pieces: Sequence[Piece]) -> Iterator[Piece]:
    """Pieces of equal work. A trace takes the last two, and counts the others' arithmetic."""
    if backend is not SHAPES or not pieces[2:]:
        yield from pieces
        return
    usage = _trace.get().usage
    yield pieces[-2]
    before = usage.flops
    yield pieces[-1]
    # `len` fails on a range beyond 64 bits.
    others = pieces.index(pieces[-2]) if isinstance(pieces, range) else len(pieces) - 2
    usage.flops += (usage.flops - before) * others


def _new(shape: Shape, dtype: DType, value: Any = 1.0) -> ShapeArray:
    buffer = Buffer(_trace.get().usage, prod(shape) * dtype.itemsize, value)
    return ShapeArray(buffer, shape, c_strides(shape, dtype), dtype)


def _laid_out(shape: Shape, dtype: DType, value: Any, like: ShapeArray) -> ShapeArray:
    """With its axes in the order that those of `like` have in memory."""
    order = sorted(range(len(shape)), key=lambda axis: -abs(like.strides[axis]))
    array = _new(tuple(shape[axis] for axis in order), dtype, value)
    return array.transpose([order.index(axis) for axis in range(len(order))])


def _elementwise(function: Callable[..., Any], *operands: Any) -> ShapeArray:
    arrays = [operand for operand in operands if isinstance(operand, ShapeArray)]
    shapes = ((1,) * (max(a.ndim for a in arrays) - array.ndim) + array.shape for array in arrays)
    shape = tuple(min(sizes) and max(sizes) for sizes in zip(*shapes, strict=True))
    with np.errstate(all="ignore"):
        found = function(*(_stand_in(x) if isinstance(x, ShapeArray) else x for x in operands))
    like = max(arrays, key=lambda array: (array.ndim, array.size))
    return _laid_out(shape, found.dtype, found.real.item(), like)


def _stand_in(array: ShapeArray) -> NDArray[Any]:
    return np.array(array.value).astype(array.dtype)


def _decomposed(name: str, matrices: ShapeArray, *factors: ShapeArray) -> Any:
    usage, target, _ = _trace.get()
    count, rows, columns = matrices.shape
    rank, (products, copies, squares) = min(rows, columns), _DECOMPOSITIONS[name]
    usage.flops += products * rank * matrices.size * _flops_per_product(matrices.dtype)
    at_once = min(count, target.workers()) if target.device == "cpu" else count
    workspace = at_once * (copies * rows * columns + squares * rank**2) * matrices.dtype.itemsize
    # Threads each make their part of the factors, which are then joined.
    usage.borrow(workspace + sum(factor.nbytes for factor in factors) * (count > 1))
    return factors if len(factors) > 1 else factors[0]


def _flops_per_product(dtype: DType) -> int:
    return 8 if dtype.kind == "c" else 2


class ShapeBackend:
    """See `Backend` for what each method does."""

    device = "<shapes>"
    memory_limit: int | None = None

    def from_host(self, array: NDArray[Any]) -> ShapeArray:
        return _new(array.shape, array.dtype, float(np.abs(array).max(initial=0)))

    def to_host(self, array: ShapeArray) -> NDArray[Any]:
        result = np.broadcast_to(_stand_in(array), array.shape)
        weakref.finalize(result, id, array.buffer)  # the memory stays for as long as the result
        return result

    def full(self, shape: Shape, value: complex, dtype: DType) -> ShapeArray:
        return _new(shape, dtype, value.real)

    def copy(self, array: ShapeArray) -> ShapeArray:
        return _new(array.shape, array.dtype, array.value)

    def astype(self, array: ShapeArray, dtype: DType) -> ShapeArray:
        return _laid_out(array.shape, dtype, array.value, array)

    def reshape(self, array: ShapeArray, shape: Shape) -> ShapeArray:
        shape = tuple(array.size // -prod(shape) if size < 0 else size for size in shape)
        return array.reshaped(shape) or _new(shape, array.dtype, array.value)

    def assign(self, target: ShapeArray, index: tuple[Any, ...], source: ShapeArray) -> None:
        self.accumulate(target, source)

    def accumulate(self, target: ShapeArray, source: ShapeArray) -> None:
        target.buffer.value = target.value or source.value

    def concatenate(self, arrays: Sequence[ShapeArray], axis: int) -> ShapeArray:
        shape = list(arrays[0].shape)
        shape[axis] = sum(array.shape[axis] for array in arrays)
        return _laid_out(tuple(shape), arrays[0].dtype, max(a.value for a in arrays), arrays[0])

    def take(self, array: ShapeArray, positions: ShapeArray, axis: int) -> ShapeArray:
        shape = (*array.shape[:axis], positions.size, *array.shape[axis + 1 :])
        return _laid_out(shape, array.dtype, array.value, array)

    def take_along(self, array: ShapeArray, positions: ShapeArray, axis: int) -> ShapeArray:
        shape = list(map(max, array.shape, positions.shape))
        shape[axis] = positions.shape[axis]
        return _new(tuple(shape), array.dtype, array.value)

    def unary(self, operation: Unary, array: ShapeArray) -> ShapeArray:
        return _elementwise(getattr(np, operation), array)

    def binary(self, operation: Binary, left: Any, right: Any) -> ShapeArray:
        return _elementwise(getattr(np, operation), left, right)

    def where(self, mask: ShapeArray, chosen: Any, other: Any) -> ShapeArray:
        return _elementwise(np.where, mask, chosen, other)

    def scale(self, array: ShapeArray, factors: Sequence[ShapeArray]) -> ShapeArray:
        return self.astype(array, array.dtype)

    def reduce(self, operation: Reduction, array: ShapeArray, axes: tuple[int, ...]) -> ShapeArray:
        shape = tuple(size for axis, size in enumerate(array.shape) if axis not in axes)
        if operation != "sum":
            return _new(shape, array.dtype, array.value)
        total = array.value * prod(array.shape[axis] for axis in axes)
        return _new(shape, _stand_in(array).sum().dtype, total)

    def norm(self, array: ShapeArray, axes: tuple[int, ...]) -> ShapeArray:
        largest = self.reduce("max", array.real, axes)
        largest.buffer.value = abs(array.value) * bool(array.size)
        return largest

    def argsort(self, array: ShapeArray) -> ShapeArray:
        return _new(array.shape, np.dtype(np.int64), 0)

    def plan_contraction(self, spec: ContractionSpec) -> Contraction:
        sizes, dtype = spec.sizes(), spec.dtype
        small, large = sorted((spec.right, spec.left), key=lambda side: prod(side.shape))
        # As GEMM leaves it: the batch, the modes of the larger operand, and those of the smaller.
        modes = {**large.strides_by_mode(), **small.strides_by_mode(), **dict.fromkeys(spec.output)}
        order = [mode for mode in modes if mode in spec.output]
        order.sort(key=lambda mode: not (mode in small.modes and mode in large.modes))
        shape, axes = tuple(sizes[m] for m in order), [order.index(m) for m in spec.output]
        flops = prod(sizes.values()) * _flops_per_product(dtype)
        packed, permuted = (prod(side.shape) * dtype.itemsize for side in (small, large))
        in_parts = min(permuted, max(_COPIED_WHOLE, permuted // _COPIED_SHARE))
        rows = prod(sizes[mode] for mode in large.modes if mode in spec.output)
        parts = 1 if prod(sizes.values()) < _FEW_PRODUCTS else max(rows // _FEW_ROWS, 1)
        if permuted // parts > in_parts and plan_gemm(spec).left.copied:
            in_parts = permuted // parts
        is_gram = (small.shape, small.strides) == (large.shape, large.strides)
        if is_gram and prod(shape) < _FEW_SUMS:  # of a tensor with its adjoint, left to BLAS
            plan = plan_gemm(spec)
            if not (plan.left.copied or plan.right.copied or plan.summed_axes):
                packed = permuted = in_parts = 0

        if (small.shape, small.strides) == (large.shape, large.strides):  # as in a Gram matrix
            plan = plan_gemm(spec)
            packed, in_parts = packed * plan.right.copied, in_parts * plan.left.copied

        def contract(left: ShapeArray, right: ShapeArray) -> ShapeArray:
            usage, target, _ = _trace.get()
            result = _new(shape, dtype).transpose(axes)
            usage.flops += flops
            usage.borrow(packed + (in_parts if target.device == "cpu" else permuted))
            return result

        return contract

    def svd(self, matrices: ShapeArray) -> Any:
        count, rows, columns = matrices.shape
        rank, dtype = min(rows, columns), matrices.dtype
        u, v = _new((count, rows, rank), dtype), _new((count, rank, columns), dtype)
        return _decomposed("svd", matrices, u, _new((count, rank), matrices.real.dtype), v)

    def qr(self, matrices: ShapeArray) -> Any:
        count, rows, columns = matrices.shape
        rank, dtype = min(rows, columns), matrices.dtype
        q, r = _new((count, rows, rank), dtype), _new((count, rank, columns), dtype)
        return _decomposed("qr", matrices, q, r)

    def orthonormalise(self, matrices: ShapeArray) -> Any:
        return _decomposed("qr", matrices, _new(matrices.shape, matrices.dtype))

    def eigh(self, matrices: ShapeArray) -> Any:
        values = _new(matrices.shape[:2], matrices.real.dtype, matrices.value)
        return _decomposed("eigh", matrices, values, _new(matrices.shape, matrices.dtype))

    def eig(self, matrices: ShapeArray) -> Any:
        dtype = np.result_type(matrices.dtype, np.complex64)
        values, vectors = _new(matrices.shape[:2], dtype), _new(matrices.shape, dtype)
        return _decomposed("eig", matrices, values, vectors)

    def cholesky(self, matrices: ShapeArray) -> Any:
        return _decomposed("cholesky", matrices, _new(matrices.shape, matrices.dtype))

    def solve(self, matrices: ShapeArray, right_sides: ShapeArray) -> Any:
        return _decomposed("solve", matrices, _new(right_sides.shape, matrices.dtype))

    def expm(self, matrices: ShapeArray) -> Any:
        return _decomposed("expm", matrices, _new(matrices.shape, matrices.dtype))

    @property
    def working_bytes(self) -> int:
        return _trace.get().target.working_bytes

    def available_memory(self) -> int:
        usage, _, limit = _trace.get()
        return 1 << 512 if limit is None else max(limit - usage.bytes, 0)

    def used_memory(self) -> int:
        return _trace.get().usage.bytes

    def peak_memory(self) -> int:
        return _trace.get().usage.peak_bytes

    def workers(self) -> int:
        return 1

    def map(self, work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
        return [work(piece) for piece in pieces]

    def synchronize(self) -> None:
        """Nothing is ever queued."""

    def describe(self) -> dict[str, str]:
        return {"hardware": "none"}


SHAPES: Backend = ShapeBackend()
