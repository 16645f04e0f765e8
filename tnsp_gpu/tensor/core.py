"""The labelled tensor: its arithmetic and reductions, on top of storage and reshaping."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, TypeAlias, TypeVar, overload

import numpy as np

from tnsp_gpu.backend import Array, DType
from tnsp_gpu.backend.protocol import Binary, Reduction, Unary
from tnsp_gpu.tensor.alignment import align, same_legs
from tnsp_gpu.tensor.dtypes import (
    DTypeError,
    common_dtype,
    epsilon,
    floating_dtype,
    joint_dtype,
    real_dtype,
)
from tnsp_gpu.tensor.execution import Plan, plan_network, run_network
from tnsp_gpu.tensor.legs import Fusions, Leg, LegError, Legs, Names, as_legs, removed
from tnsp_gpu.tensor.network import Pairs
from tnsp_gpu.tensor.reshaping import Reshapable
from tnsp_gpu.tensor.storage import NO_FUSIONS, require_tensors

LegPairs: TypeAlias = Mapping[Any, Leg] | Iterable[tuple[Leg, Leg]]
Operand: TypeAlias = "Tensor | complex"
T = TypeVar("T", bound="Tensor")

_ORDERINGS = ("less", "less_equal", "greater", "greater_equal", "maximum", "minimum")


class Tensor(Reshapable):
    """An array whose legs have names.

    Methods return new tensors, which may be views, and leave this one alone. A leg is given by
    its name or its position. Arithmetic lines legs up by name and broadcasts over missing ones.
    Results of a subclass have its class and its attributes; its `__init__` is not called again.
    """

    __slots__ = ()
    __array_ufunc__ = None  # so that `numpy_scalar * tensor` comes to __rmul__

    # Element by element

    def conj(self) -> Self:
        """The complex conjugate. Real data is not copied."""
        if self._data.dtype.kind != "c":
            return self._like(self._data, self._names, self._fusions)
        return self._unary("conjugate", self._data)

    def adjoint(self) -> Self:
        """The bra of this ket, with the same names. For a dense tensor it is the conjugate."""
        return self.conj()

    @property
    def real(self) -> Self:
        """The real part, as a view."""
        return self._like(self._data.real, self._names, self._fusions)

    @property
    def imag(self) -> Self:
        """The imaginary part: a view of complex data, and otherwise zeros."""
        # CuPy would make the zeros of a real array on the current GPU, which may be another.
        is_real = self.dtype.kind != "c"
        data = self._backend.full(self.shape, 0, self.dtype) if is_real else self._data.imag
        return self._like(data, self._names, self._fusions)

    def sqrt(self) -> Self:
        """The root of each element. That of a negative real number is NaN."""
        return self._unary("sqrt", self._as(floating_dtype(self.dtype)))

    def exp(self) -> Self:
        """The exponential of each element. `expm` is that of the matrix."""
        return self._unary("exp", self._as(floating_dtype(self.dtype)))

    def log(self) -> Self:
        """The natural logarithm of each element."""
        return self._unary("log", self._as(floating_dtype(self.dtype)))

    def __neg__(self) -> Self:
        return self._unary("negative", self._as(common_dtype(self.dtype)))

    def __abs__(self) -> Self:
        return self._unary("absolute", self._as(common_dtype(self.dtype)))

    def __invert__(self) -> Self:
        return self._unary("logical_not", self._mask())

    def __add__(self, other: Operand) -> Self:
        return self._binary("add", other)

    def __radd__(self, other: complex) -> Self:
        return self._binary("add", other)

    def __sub__(self, other: Operand) -> Self:
        return self._binary("subtract", other)

    def __rsub__(self, other: complex) -> Self:
        return self._binary("subtract", other, reflected=True)

    def __mul__(self, other: Operand) -> Self:
        return self._binary("multiply", other)

    def __rmul__(self, other: complex) -> Self:
        return self._binary("multiply", other)

    def __truediv__(self, other: Operand) -> Self:
        return self._binary("true_divide", other)

    def __rtruediv__(self, other: complex) -> Self:
        return self._binary("true_divide", other, reflected=True)

    def __pow__(self, other: Operand) -> Self:
        return self._binary("power", other)

    def __rpow__(self, other: complex) -> Self:
        return self._binary("power", other, reflected=True)

    def __lt__(self, other: Operand) -> Self:
        return self._binary("less", other)

    def __le__(self, other: Operand) -> Self:
        return self._binary("less_equal", other)

    def __gt__(self, other: Operand) -> Self:
        return self._binary("greater", other)

    def __ge__(self, other: Operand) -> Self:
        return self._binary("greater_equal", other)

    def __and__(self, other: "Tensor") -> Self:
        require_tensors(other)
        return self._combine("logical_and", other, self._mask(), other._mask())

    def __or__(self, other: "Tensor") -> Self:
        require_tensors(other)
        return self._combine("logical_or", other, self._mask(), other._mask())

    def maximum(self, other: Operand) -> Self:
        """The larger of the two at each element."""
        return self._binary("maximum", other)

    def minimum(self, other: Operand) -> Self:
        """The smaller of the two at each element."""
        return self._binary("minimum", other)

    def where(self, mask: "Tensor", other: Operand = 0) -> Self:
        """This tensor where the bool tensor `mask` is true, and `other` elsewhere."""
        require_tensors(mask)
        if not isinstance(other, Tensor):
            if self.dtype.kind == "U":
                raise DTypeError(f"{self._legs()} holds strings; give other= as a tensor of them")
            names, (own, chosen) = self._aligned((mask,), (self._data, mask._mask()))
            data = self._backend.where(chosen, own, _python_number(other))
            return self._like(data, names, self._fusions_with(mask))
        dtype = joint_dtype(self.dtype, other.dtype)
        arrays = (self._as(dtype), other._as(dtype), mask._mask())
        names, (own, rest, chosen) = self._aligned((other, mask), arrays)
        data = self._backend.where(chosen, own, rest)
        return self._like(data, names, self._fusions_with(other, mask))

    def scale(self, *factors: "Tensor") -> Self:
        """The product with all `factors`, such as the weights of several bonds, in one pass."""
        require_tensors(*factors)
        dtype = common_dtype(self.dtype, *(factor.dtype for factor in factors))
        arrays = [self._as(dtype), *(factor._beside(dtype) for factor in factors)]
        names, (own, *aligned) = self._aligned(factors, arrays)
        if len(names) > self.ndim:
            raise LegError(f"the factors have legs {names[self.ndim :]} that {self._legs()} lacks")
        return self._like(self._backend.scale(own, aligned), names, self._fusions)

    def reciprocal(self, cutoff: float | None = None, legs: Legs | None = None) -> Self:
        """1/x, but 0 where |x| is at most `cutoff` times the largest along `legs` (default: all).

        This is the way to invert bond weights. The default cutoff is the type's rounding error.
        """
        backend, data = self._backend, self._as(floating_dtype(self.dtype))
        if not data.size:
            return self._like(data, self._names)
        axes, _ = self._removed(legs)
        if cutoff == 0:
            dropped = backend.binary("equal", data, 0)
        else:
            magnitudes = backend.unary("absolute", data)
            spread = tuple(None if axis in axes else slice(None) for axis in range(self.ndim))
            largest = backend.reduce("max", magnitudes, axes)[(*spread, ...)]
            relative = epsilon(data.dtype) if cutoff is None else cutoff
            floor = backend.binary("multiply", largest, relative)
            dropped = backend.binary("less_equal", magnitudes, floor)
        inverse = backend.binary("true_divide", 1, backend.where(dropped, 1, data))
        return self._like(backend.where(dropped, 0, inverse), self._names)

    def allclose(self, other: "Tensor", rtol: float | None = None, atol: float = 0.0) -> bool:
        """Whether, lined up by name, |self - other| <= atol + rtol |other| in the 2-norm.

        `rtol` defaults to the square root of the rounding error. Other than floating data must
        be equal.
        """
        require_tensors(other)
        _, placement = same_legs((self._names, self.shape), (other._names, other.shape))
        floating = [t.dtype for t in (self, other) if t.dtype.kind in "fc"]
        if not floating:
            return bool(np.array_equal(self.numpy(), placement.view(other.numpy())))
        if rtol is None:
            rtol = max(map(epsilon, floating)) ** 0.5
        return (self - other).norm() <= atol + rtol * other.norm()

    # Reductions

    @overload
    def norm(self) -> float: ...
    @overload
    def norm(self, legs: Legs) -> Self: ...
    def norm(self, legs: Legs | None = None) -> "Self | float":
        """The 2-norm: a number, or with `legs` a tensor over the other legs."""
        axes, names = self._removed(legs)
        data = self._backend.norm(self._as(floating_dtype(self._data.dtype)), axes)
        return float(self._backend.to_host(data)) if legs is None else self._like(data, names)

    @overload
    def sum(self) -> Any: ...
    @overload
    def sum(self, legs: Legs) -> Self: ...
    def sum(self, legs: Legs | None = None) -> Any:
        """The sum: a number, or with `legs` a tensor over the other legs."""
        return self._reduce("sum", legs)

    @overload
    def max(self) -> float: ...
    @overload
    def max(self, legs: Legs) -> Self: ...
    def max(self, legs: Legs | None = None) -> Any:
        """The largest element, or modulus of complex data. `legs` is as in `sum`."""
        return (abs(self) if self.dtype.kind == "c" else self)._reduce("max", legs)

    @overload
    def min(self) -> float: ...
    @overload
    def min(self, legs: Legs) -> Self: ...
    def min(self, legs: Legs | None = None) -> Any:
        """The smallest element, or modulus of complex data. `legs` is as in `sum`."""
        return (abs(self) if self.dtype.kind == "c" else self)._reduce("min", legs)

    # Contractions of one or two tensors

    def trace(self, pairs: LegPairs) -> Self:
        """The partial trace over each pair of legs."""
        return contracted((self,), as_pairs(pairs), None, None)

    def __matmul__(self, other: "Tensor") -> Self:
        """The last leg of this tensor contracted with the first of `other`, and no others."""
        if not isinstance(other, Tensor):
            return NotImplemented
        if clash := (set(self._names[:-1]) & set(other._names[1:])) - {None}:
            raise LegError(
                f"{self._legs()} @ {other._legs()} would have two legs named {clash.pop()!r}; "
                "rename one, or use contract to sum over it"
            )
        return contracted((self, other), ((-1, 0),), None, None)

    # Shared steps

    def _as(self, dtype: DType) -> Array:
        return self._data if self._data.dtype == dtype else self._backend.astype(self._data, dtype)

    def _beside(self, dtype: DType) -> Array:
        """The data for arithmetic in `dtype`. Real data need not become complex for that."""
        own = self._data.dtype
        if own is dtype:
            return self._data
        return self._as(real_dtype(dtype) if dtype.kind == "c" and own.kind != "c" else dtype)

    def _mask(self) -> Array:
        if self.dtype.kind != "b":
            raise DTypeError(f"a mask holds bool, but {self._legs()} holds {self.dtype}")
        return self._data

    def _unary(self, operation: Unary, data: Array) -> Self:
        return self._like(self._backend.unary(operation, data), self._names, self._fusions)

    def _binary(self, operation: Binary, other: Operand, reflected: bool = False) -> Self:
        own = self._data.dtype
        if isinstance(other, Tensor):
            dtype = common_dtype(own, other._data.dtype)
            if dtype.kind == "c":
                _refuse_ordering(operation)
            return self._combine(operation, other, self._beside(dtype), other._beside(dtype))
        number = _python_number(other)
        kind = own.kind if own.kind == "b" else common_dtype(own).kind
        if kind == "c" or type(number) is complex:
            _refuse_ordering(operation)
        sides = (number, self._data) if reflected else (self._data, number)
        return self._like(self._backend.binary(operation, *sides), self._names, self._fusions)

    def _combine(self, operation: Binary, other: "Tensor", left: Array, right: Array) -> Self:
        self._require_same_device(other)
        names = self._names
        if names != other._names or left.shape != right.shape:
            names, (first, second) = align((names, left.shape), (other._names, right.shape))
            left, right = first.view(left), second.view(right)
        data = self._backend.binary(operation, left, right)
        return self._like(data, names, self._fusions_with(other))

    def _aligned(
        self, others: Sequence["Tensor"], arrays: Sequence[Array]
    ) -> tuple[Names, list[Array]]:
        for other in others:
            self._require_same_device(other)
        names, placements = align(*[(t._names, t._data.shape) for t in (self, *others)])
        return names, [p.view(array) for p, array in zip(placements, arrays, strict=True)]

    def _fusions_with(self, *others: "Tensor") -> Fusions:
        fusions = self._fusions
        for other in others:
            if other._fusions:
                fusions = {**other._fusions, **fusions}
        return fusions

    def _removed(self, legs: Legs | None) -> tuple[tuple[int, ...], Names]:
        """The axes of `legs` (None for all), and the names of the others."""
        if legs is None:
            return tuple(range(len(self._names))), ()
        return removed(self._names, self._data.shape, *as_legs(legs))

    def _reduce(self, operation: Reduction, legs: Legs | None) -> Any:
        data = self._data
        if data.dtype.kind == "U":
            raise DTypeError(f"a tensor of strings has no {operation}")
        axes, names = self._removed(legs)
        if not data.size and operation != "sum" and any(data.shape[axis] == 0 for axis in axes):
            raise LegError(f"the empty tensor {self._legs()} has no {operation}")
        data = self._backend.reduce(operation, data, axes)
        return self._backend.to_host(data).item() if legs is None else self._like(data, names)


def as_pairs(pairs: LegPairs) -> Pairs:
    listed: Iterable[Any] = pairs.items() if isinstance(pairs, Mapping) else pairs
    return tuple([(pair,) if isinstance(pair, str | int) else tuple(pair) for pair in listed])


def contracted(
    tensors: tuple[T, *tuple[Tensor, ...]],
    pairs: Pairs,
    output: Names | None,
    memory_limit: int | None,
) -> T:
    """What `contract` does once its arguments are in canonical form."""
    first = tensors[0]
    signatures, arrays, fused = [], [], False
    for tensor in tensors:
        if not isinstance(tensor, Tensor):
            raise TypeError(f"only tensors can be contracted, not {type(tensor).__name__}")
        if tensor._backend is not first._backend:
            first._require_same_device(tensor)
        data = tensor._data
        arrays.append(data)
        signatures.append((tensor._names, data.shape, data.strides, data.dtype))
        fused = fused or bool(tensor._fusions)
    plan = plan_network(first._backend, pairs, output, *signatures)
    data = run_network(first._backend, plan, arrays, memory_limit)
    return first._like(data, plan.names, _surviving_fusions(tensors, plan) if fused else NO_FUSIONS)


def _surviving_fusions(tensors: Sequence[Tensor], plan: Plan) -> Fusions:
    return {
        name: parts
        for tensor, modes in reversed(list(zip(tensors, plan.network.inputs, strict=True)))
        for name, parts in tensor._fusions.items()
        if modes[tensor.axis(name)] in plan.network.output
    }


def _python_number(value: object) -> complex:
    """NumPy's scalars would widen single precision, and Python's do not."""
    if type(value) is float or type(value) is int:
        return value
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, int | float | complex):
        raise TypeError(
            f"a tensor combines with tensors and numbers, not {type(value).__name__}; "
            "wrap an array in Tensor(array, names)"
        )
    return value


def _refuse_ordering(operation: Binary) -> None:
    if operation in _ORDERINGS:
        raise DTypeError("complex numbers have no order; compare abs() or .real")
