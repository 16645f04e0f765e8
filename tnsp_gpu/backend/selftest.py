"""Every primitive of a backend against NumPy, on awkward layouts and in every data type."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.errors import DecompositionError, NonFiniteError
from tnsp_gpu.backend.protocol import (
    Array,
    Backend,
    Binary,
    ContractionSpec,
    DType,
    Operand,
    Reduction,
    Shape,
    Unary,
)

HostArray = NDArray[Any]
Pairs = Iterator[tuple[HostArray, HostArray]]
"""What the backend gave, and what it should have given."""

FLOATING = ("float32", "float64", "complex64", "complex128")
NUMERIC = ("int32", "int64", *FLOATING)

_ROUNDINGS = 2000  # the relative error allowed, in units of the type's rounding error
_TF32_ERROR = 1e-2
# The shapes reach each SVD driver: single, batched, batched after QR, embedded and looped.
_STACKS = ((1, 1, 1), (1, 9, 5), (3, 6, 8), (2, 70, 7), (4, 36, 34), (2, 33, 40))
_POLAR_STACK = (1, 256, 256)
_SQUARE_STACKS = ((1, 1, 1), (1, 7, 7), (5, 6, 6), (3, 40, 40))


class Outcome(NamedTuple):
    primitive: str
    dtype: str
    error: float | None
    """The largest, relative to the largest element. None if there is no finite figure."""
    problem: str | None


class Sample:
    """Random inputs of one type, and the backend under test."""

    def __init__(self, backend: Backend, dtype: DType) -> None:
        self.backend, self.dtype = backend, dtype
        self.up, self.down = backend.from_host, backend.to_host
        self._generator = np.random.default_rng(0)

    def draw(self, *shape: int, real: bool = False) -> HostArray:
        values: Any = self._generator.standard_normal(shape)
        if self.dtype.kind == "c" and not real:
            values = values + 1j * self._generator.standard_normal(shape)
        dtype = np.empty(0, self.dtype).real.dtype if real else self.dtype
        return np.asarray(values * 9 if dtype.kind == "i" else values).astype(dtype)

    def solve(self, routine: Callable[[Array], tuple[Array, ...]], a: HostArray) -> list[HostArray]:
        return [self.down(part) for part in routine(self.up(a))]


def run_selftest(backend: Backend) -> list[Outcome]:
    tf32 = backend.describe().get("tf32", "off") != "off"
    outcomes = []
    for check, dtypes in CHECKS:
        for dtype in map(np.dtype, dtypes):
            allowed = _ROUNDINGS * float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0.0
            if tf32 and check is _contraction and dtype.char in "fF":
                allowed = _TF32_ERROR
            outcomes.append(_outcome(check, Sample(backend, dtype), allowed))
    return outcomes


def _outcome(check: Callable[[Sample], Pairs], sample: Sample, allowed: float) -> Outcome:
    name, dtype = check.__name__.lstrip("_"), sample.dtype.name
    try:
        errors = [_relative_error(found, expected) for found, expected in check(sample)]
    except Exception as error:  # the point is to report it, and to go on to the other checks
        return Outcome(name, dtype, None, f"{type(error).__name__}: {error}")
    worst = float(np.max(errors))
    problem = f"case {np.argmax(errors) + 1} is off by {worst:.1e}, over {allowed:.1e}"
    finite = worst if np.isfinite(worst) else None
    return Outcome(name, dtype, finite, None if worst <= allowed else problem)


def _relative_error(found: HostArray, expected: HostArray) -> float:
    expected = np.asarray(expected)
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        raise ValueError(f"got {found.dtype}{found.shape} for {expected.dtype}{expected.shape}")
    difference = np.abs(found.astype(complex) - expected).max(initial=0)
    return float(difference / (np.abs(expected).max(initial=0) or 1))


def _transfer(s: Sample) -> Pairs:
    mixed = s.draw(3, 4, 5).transpose(1, 0, 2)
    for array in (s.draw(), s.draw(0, 2), s.draw(3, 4, 5)[::-1, 1:].T, mixed):
        yield s.down(s.up(array)), array
        yield s.down(s.backend.astype(s.up(array), np.dtype(complex))), array.astype(complex)
    for value in (0, 1):
        yield s.down(s.backend.full((2, 3), value, s.dtype)), np.full((2, 3), value, s.dtype)


def _permutation(s: Sample) -> Pairs:
    for array in (s.draw(3, 1, 4, 5), s.draw(37, 3, 50, 5)):
        for axes, step in (((3, 1, 0, 2), 1), ((2, 1, 0, 3), 1), ((1, 3, 2, 0), -2)):
            view, expected = (a.transpose(axes)[::step] for a in (s.up(array), array))
            yield s.down(s.backend.copy(view)), expected
            yield s.down(s.backend.reshape(view, (-1,))), expected.reshape(-1)


def _indexing(s: Sample) -> Pairs:
    backend, array, part, positions = s.backend, s.draw(3, 5), s.draw(3, 2), np.array([4, 1])
    yield s.down(backend.take(s.up(array), s.up(positions), 1)), array[:, positions]
    repeated = np.array([2, 0, 2, 2, 1])
    yield s.down(backend.take(s.up(array)[:, 1], s.up(repeated), 0)), array[repeated, 1]
    rows = backend.map(lambda row: s.up(array)[row][None], repeated.tolist() * 2)
    yield s.down(backend.concatenate(rows, 0)), array[np.tile(repeated, 2)]  # CuPy fuses over 8
    yield s.down(backend.concatenate([s.up(array), s.up(part)], 1)), np.hstack([array, part])
    keys = np.round(array.real)
    order = backend.argsort(s.up(keys))
    expected_order = np.argsort(keys, kind="stable")
    yield s.down(order), expected_order
    in_order = np.take_along_axis(array, expected_order, 1)
    yield s.down(backend.take_along(s.up(array), order, 1)), in_order

    target = backend.copy(s.up(array))
    backend.assign(target, (slice(None), s.up(positions)), s.up(part))
    backend.accumulate(target[:, 1:3], s.up(part))
    backend.accumulate(backend.reshape(target, (15,))[::6], backend.full((), 2, s.dtype))
    array[:, positions] = part
    array[:, 1:3] += part
    array[range(3), range(3)] += 2
    yield s.down(target), array


def _elementwise(s: Sample) -> Pairs:
    left, right = s.draw(3, 4), s.draw(4)
    if s.dtype.kind != "c":
        left = np.abs(left)
    for unary in get_args(Unary):
        a = left.real if unary == "logical_not" else left  # CuPy has no logic of complex numbers
        yield s.down(s.backend.unary(unary, s.up(a))), getattr(np, unary)(a)
    for binary in get_args(Binary):
        unordered = binary in ("add", "subtract", "multiply", "true_divide", "power", "equal")
        a, b = (left, right) if unordered else (left.real, right.real)
        yield s.down(s.backend.binary(binary, s.up(a), s.up(b))), getattr(np, binary)(a, b)
        yield s.down(s.backend.binary(binary, 0.3, s.up(b))), getattr(np, binary)(0.3, b)
    mask = right.real > 0
    yield s.down(s.backend.where(s.up(mask), s.up(left), 2)), np.where(mask, left, 2)


def _counting(s: Sample) -> Pairs:
    """Integers and masks, with which a Markov chain picks and counts its moves."""
    backend, array = s.backend, s.draw(4, 6)
    operations: tuple[Binary, ...] = ("add", "multiply", "true_divide", "power", "greater")
    for operation in operations:
        yield s.down(backend.binary(operation, s.up(array), 2)), getattr(np, operation)(array, 2)
    mask = backend.binary("greater", backend.unary("absolute", s.up(array)), 4)
    yield s.down(backend.reduce("sum", mask, (0,))), np.sum(abs(array) > 4, 0)
    yield s.down(backend.where(mask, s.up(array[0]), 0)), np.where(abs(array) > 4, array[0], 0)
    yield _raises(ValueError, backend.binary, "power", s.up(array), -1)
    yield _raises(ValueError, backend.binary, "power", 2, s.up(array))


def _scale(s: Sample) -> Pairs:
    array = s.draw(9, 4, 11, 3)
    factors = [s.draw(3, 1, 1, 11, real=True), s.draw(1, 9, 1, 1), s.draw(3, 1, 4, 1, real=True)]
    view, expected = (a.transpose(3, 0, 1, 2) for a in (s.up(array), array))
    for count, factor in enumerate(factors, 1):
        expected = expected * factor
        yield s.down(s.backend.scale(view, [s.up(f) for f in factors[:count]])), expected


def _reduction(s: Sample) -> Pairs:
    array = s.draw(4, 5, 6)
    for operation in get_args(Reduction):
        values = array if operation == "sum" else array.real
        for axes in ((), (1,), (2, 0), (0, 1, 2)):
            expected = getattr(values, operation)(axes)
            yield s.down(s.backend.reduce(operation, s.up(values), axes)), expected


def _norm(s: Sample) -> Pairs:
    array = s.draw(4, 5, 6)
    huge = float(np.finfo(s.dtype).max) ** 0.75
    for scale in (1, huge, 1 / huge, 0):
        for axes in ((1,), (0, 1, 2)):
            expected = np.sqrt(np.sum(np.abs(array) ** 2, axes)) * scale
            yield s.down(s.backend.norm(s.up(array * scale), axes)), expected


def _contraction(s: Sample) -> Pairs:
    # Look-alike cases follow each other, which has caught a library's plan cache before.
    cases = (
        ((0, 1, 2), (2, 3, 1), (3, 0)),
        ((0, 1, 2), (1, 3, 2), (3, 0)),
        ((0, 1, 2), (0, 3, 1), (2, 0, 3)),
        ((0, 1, 2), (1, 3), (0, 3, 2)),
        ((0, 1, 2), (2, 0, 1), ()),
        ((0, 1), (2,), (2, 0, 1)),
        ((), (0,), (0,)),
    )
    for sizes in ((3, 1, 2, 4), (2, 0, 3, 2), (20, 20, 20, 20), (41, 39, 43, 3)):
        for left_modes, right_modes, output in cases:
            a, b = (s.draw(*(sizes[m] for m in modes)) for modes in (left_modes, right_modes))
            step = -1 if sizes[0] % 2 else 1
            left, right, b = s.up(a), s.up(b)[::step], b[::step]
            operands = _operand(left, left_modes), _operand(right, right_modes)
            result = s.backend.plan_contraction(ContractionSpec(*operands, output, s.dtype))
            wide = np.result_type(s.dtype, np.int64)
            expected = np.einsum(a.astype(wide), list(left_modes), b, list(right_modes), output)
            yield s.down(result(left, right)), np.asarray(expected).astype(s.dtype)


def _operand(array: Array, modes: Shape) -> Operand:
    strides = tuple(stride // array.dtype.itemsize for stride in array.strides)
    return Operand(modes, array.shape, strides)


def _adjoint(matrices: HostArray) -> HostArray:
    return matrices.swapaxes(1, 2).conj()


def _orthonormal(columns: HostArray) -> tuple[HostArray, HostArray]:
    overlaps = _adjoint(columns) @ columns
    return overlaps, np.broadcast_to(np.eye(columns.shape[2], dtype=columns.dtype), overlaps.shape)


def _svd(s: Sample) -> Pairs:
    # The large matrix is slow, so it is tried only at the two ends of the range of types.
    large = s.backend.device != "cpu" and s.dtype.name in ("float32", "complex128")
    for shape in (*_STACKS, _POLAR_STACK) if large else _STACKS:
        a = s.draw(*shape)
        a[-1] *= np.logspace(0, -12, shape[2])  # a spectrum that decays, as a state's does
        u, values, vh = s.solve(s.backend.svd, a)
        yield values, np.linalg.svd(a, compute_uv=False)
        yield u * values[:, None] @ vh, a
        yield from map(_orthonormal, (u, _adjoint(vh)))


def _qr(s: Sample) -> Pairs:
    for shape in _STACKS:
        a = s.draw(*shape)
        q, r = s.solve(s.backend.qr, a)
        yield q @ np.triu(r), a
        yield _orthonormal(q)


def _orthonormalise(s: Sample) -> Pairs:
    for shape in ((1, 5, 5), (19, 12, 5), (4, 40, 1), (4, 300, 35)):
        a = s.draw(*shape)
        q = s.down(s.backend.orthonormalise(s.up(a)))
        yield q @ (_adjoint(q) @ a), a
        yield _orthonormal(q)


def _eigh(s: Sample) -> Pairs:
    for shape in _SQUARE_STACKS:
        a = s.draw(*shape)
        a = a + _adjoint(a)
        values, vectors = s.solve(s.backend.eigh, np.tril(a))
        yield values, np.linalg.eigvalsh(a)
        yield vectors * values[:, None] @ _adjoint(vectors), a


def _eig(s: Sample) -> Pairs:
    for shape in _SQUARE_STACKS:
        a = s.draw(*shape)
        values, vectors = s.solve(s.backend.eig, a)
        yield np.sort(np.abs(values)), np.sort(np.abs(np.linalg.eigvals(a)))
        yield vectors * values[:, None], a @ vectors


def _cholesky(s: Sample) -> Pairs:
    for count, size, _ in _SQUARE_STACKS:
        root = s.draw(count, size, 3 * size)
        a = root @ _adjoint(root)
        yield s.down(s.backend.cholesky(s.up(a))), np.linalg.cholesky(a)


def _solve(s: Sample) -> Pairs:
    for count, size, _ in _SQUARE_STACKS:
        a, b = (
            s.draw(count, size, size) + size * np.eye(size, dtype=s.dtype),
            s.draw(count, size, 3),
        )
        yield s.down(s.backend.solve(s.up(a), s.up(b))), np.linalg.solve(a, b)


def _expm(s: Sample) -> Pairs:
    for shape in _SQUARE_STACKS:
        a = s.draw(*shape) * (2 / shape[1] ** 0.5)
        values, vectors = np.linalg.eig(a.astype(complex))
        expected = vectors * np.exp(values)[:, None] @ np.linalg.inv(vectors)
        expected = expected if s.dtype.kind == "c" else expected.real
        yield s.down(s.backend.expm(s.up(a))), expected.astype(s.dtype)


def _refusals(s: Sample) -> Pairs:
    """Bad input must raise, and not come back as numbers."""
    backend, spoiled, singular = s.backend, s.draw(2, 3, 3), np.ones((2, 3, 3), s.dtype)
    spoiled[1, 2, 0] = np.nan
    routines = (backend.svd, backend.qr, backend.eigh, backend.eig, backend.cholesky, backend.expm)
    for routine in routines:
        yield _raises(NonFiniteError, routine, s.up(spoiled))
    yield _raises(DecompositionError, backend.cholesky, s.up(-singular))
    yield _raises(DecompositionError, backend.solve, s.up(singular), s.up(s.draw(2, 3, 1)))


def _raises(
    error: type[Exception], routine: Callable[..., object], *arrays: Array
) -> tuple[HostArray, HostArray]:
    try:
        routine(*arrays)
    except error:
        return np.array(True), np.array(True)
    return np.array(False), np.array(True)


CHECKS: tuple[tuple[Callable[[Sample], Pairs], tuple[str, ...]], ...] = (
    *((check, ("bool", *NUMERIC)) for check in (_transfer, _permutation)),
    *((check, NUMERIC) for check in (_indexing, _reduction, _scale, _contraction)),
    (_counting, ("int32", "int64")),
    *((check, FLOATING) for check in (_elementwise, _norm, _svd, _qr, _eigh, _eig)),
    *((check, FLOATING) for check in (_orthonormalise, _cholesky, _solve, _expm, _refusals)),
)
