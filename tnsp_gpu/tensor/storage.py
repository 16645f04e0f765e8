"""A tensor's state, and the ways in and out of it: construction, conversion, devices, printing."""

from collections.abc import Iterable
from functools import cached_property
from types import MappingProxyType, MemberDescriptorType
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend import HOST, Array, Backend, DeviceError, DType, backend_of, get_backend
from tnsp_gpu.backend.dlpack import Request, adopted, capsule
from tnsp_gpu.tensor.dtypes import DTypeError, DTypeLike, is_supported, resolve_dtype
from tnsp_gpu.tensor.legs import (
    Fusions,
    Leg,
    LegError,
    Legs,
    Names,
    Shape,
    as_legs,
    as_names,
    check_names,
    describe,
    find_axis,
    find_order,
)

NO_FUSIONS: Fusions = MappingProxyType({})
_PRINTED_ELEMENTS = 64


class Stored:
    """An array on a device, with a name or None for each of its legs."""

    __slots__ = ("_backend", "_data", "_fusions", "_names")
    _backend: Backend
    _data: Array
    _fusions: Fusions
    _names: Names
    _added_slots: ClassVar[tuple[str, ...]] = ()
    _has_attributes: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._added_slots = tuple(
            name
            for base in cls.__mro__
            for name, member in vars(base).items()
            if isinstance(member, MemberDescriptorType) and base is not Stored
        )
        cls._has_attributes = bool(cls._added_slots or cls.__dictoffset__)

    def __init__(
        self,
        data: object,
        names: str | Iterable[str | None] | None = None,
        *,
        dtype: DTypeLike | None = None,
        device: str | None = None,
    ) -> None:
        """Wrap an array without copying it, unless `dtype` or `device` calls for a copy.

        It may come from NumPy, CuPy, PyTorch or any other library that speaks DLPack.
        """
        self._fusions = NO_FUSIONS
        if isinstance(data, Stored):
            if names is None:
                names, self._fusions = data._names, data._fusions
            data = data._data
        backend, array = adopted(data)
        self._names = (None,) * array.ndim if names is None else as_names(names)
        check_names(self._names, array.shape)
        if dtype is not None or not is_supported(array.dtype):
            backend, array = _converted(backend, array, array.dtype if dtype is None else dtype)
        if device is not None:
            backend, array = _moved(backend, array, get_backend(device))
        self._backend, self._data = backend, array

    def _like(self, data: Array, names: Names, fusions: Fusions | None = None) -> Self:
        """A tensor of this class on this device. Legs that remain stay fused."""
        tensor = object.__new__(type(self))
        tensor._backend = self._backend
        tensor._data = data
        tensor._names = names
        if fusions is None:
            fusions = self._fusions and self._fusions_among(names, data.shape)
        tensor._fusions = fusions
        if self._has_attributes:
            tensor._set_attributes(self._attributes())
        return tensor

    def _attributes(self) -> dict[str, Any]:
        """What a subclass has added, in slots or in its dictionary."""
        slots = {name: getattr(self, name) for name in self._added_slots if hasattr(self, name)}
        return {**getattr(self, "__dict__", {}), **slots}

    def _set_attributes(self, attributes: dict[str, Any]) -> None:
        """Cached properties stay behind, because they describe the old data."""
        for name, value in attributes.items():
            if name in self._added_slots:
                object.__setattr__(self, name, value)
            elif not isinstance(getattr(type(self), name, None), cached_property):
                self.__dict__[name] = value

    def _fusions_among(self, names: Names, shape: Shape) -> Fusions:
        legs = set(zip(names, shape, strict=True))
        return {
            name: parts for name, parts in self._fusions.items() if (name, self.dim(name)) in legs
        }

    def _require_same_device(self, other: "Stored") -> None:
        if other._backend is not self._backend:
            raise DeviceError(
                f"{self._legs()} is on {self.device} and {other._legs()} is on {other.device}; "
                "move one with .to(device)"
            )

    def _legs(self) -> str:
        return describe(self._names, self._data.shape)

    @property
    def names(self) -> Names:
        """The name of each leg, or None."""
        return self._names

    @property
    def shape(self) -> Shape:
        """The size of each leg."""
        shape: Shape = self._data.shape
        return shape

    @property
    def ndim(self) -> int:
        """The number of legs."""
        return len(self._names)

    @property
    def size(self) -> int:
        """The number of elements."""
        return int(self._data.size)

    @property
    def dtype(self) -> DType:
        """NumPy's type of the elements."""
        dtype: DType = self._data.dtype
        return dtype

    @property
    def device(self) -> str:
        """Where the data is: `"cpu"` or `"cuda:N"`."""
        return self._backend.device

    @property
    def data(self) -> Array:
        """The device's own array. Writing to it changes this tensor and all views of it."""
        return self._data

    def axis(self, leg: Leg) -> int:
        """The position of a leg."""
        return find_axis(self._names, self._data.shape, leg)

    def dim(self, leg: Leg) -> int:
        """The size of a leg."""
        shape: Shape = self._data.shape
        return shape[find_axis(self._names, shape, leg)]

    def numpy(self, *legs: Legs) -> NDArray[Any]:
        """A copy on the host, with its axes in the order of `legs` or else the tensor's."""
        array = self._data
        if legs:
            listed = [leg for group in legs for leg in as_legs(group)]
            array = array.transpose(find_order(self._names, array.shape, listed))
        return self._backend.to_host(self._backend.copy(array))

    def item(self) -> Any:
        """The only element, as a Python value."""
        if self._data.size != 1:
            raise LegError(f"only a tensor of one element is a number; this is {self._legs()}")
        return self._backend.to_host(self._data).item()

    def to(self, device: str) -> Self:
        """The tensor on another device. Strings stay on the host."""
        return self._on(*_moved(self._backend, self._data, get_backend(device)))

    def astype(self, dtype: DTypeLike) -> Self:
        """The tensor in another data type. Refuses to drop an imaginary part: use `.real`."""
        return self._on(*_converted(self._backend, self._data, dtype))

    def copy(self) -> Self:
        """A tensor that shares no memory with this one, in C order."""
        return self._like(self._backend.copy(self._data), self._names, self._fusions)

    def contiguous(self) -> Self:
        """The tensor with its memory in the order of its legs; a copy only if it was not."""
        if self._data.flags.c_contiguous:
            return self._like(self._data, self._names, self._fusions)
        return self.copy()

    def _on(self, backend: Backend, array: Array) -> Self:
        tensor = self._like(array, self._names, self._fusions)
        tensor._backend = backend
        return tensor

    def __array__(self, dtype: DType | None = None, copy: bool | None = None) -> NDArray[Any]:
        if self._backend is not HOST:
            raise TypeError(f"this tensor is on {self.device}; .numpy() copies it to the host")
        return np.array(self._data, dtype=dtype, copy=copy)

    def __dlpack__(
        self,
        *,
        stream: Any = None,
        max_version: tuple[int, int] | None = None,
        dl_device: tuple[int, int] | None = None,
        copy: bool | None = None,
    ) -> Any:
        return capsule(self._backend, self._data, Request(stream, max_version, dl_device, copy))

    def __dlpack_device__(self) -> tuple[int, int]:
        device: tuple[int, int] = self._data.__dlpack_device__()
        return device

    @property
    def __cuda_array_interface__(self) -> Any:
        """What `cupy.asarray` and Numba look for. A tensor on the host has no such attribute."""
        return self._data.__cuda_array_interface__

    def __float__(self) -> float:
        value = self.item()
        if isinstance(value, complex) and value.imag:
            raise DTypeError(f"{value} has an imaginary part; take .real to drop it")
        return float(value.real if isinstance(value, complex) else value)

    def __int__(self) -> int:
        return int(float(self) if self.dtype.kind == "c" else self.item())

    def __complex__(self) -> complex:
        return complex(self.item())

    def __bool__(self) -> bool:
        return bool(self.item())

    def __getstate__(self) -> tuple[Any, ...]:
        return self._data, self._names, dict(self._fusions), self._attributes()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._data, self._names, self._fusions, attributes = state
        self._backend = backend_of(self._data)
        self._set_attributes(attributes)

    def __repr__(self) -> str:
        kind = "str" if self.dtype.kind == "U" else self.dtype.name
        text = f"{type(self).__name__}{self._legs()} {kind} on {self.device}"
        for name, parts in self._fusions.items():
            inner = describe(tuple(p.name for p in parts), tuple(p.size for p in parts))
            text += f", {name} fuses {inner}"
        if 0 < self.size <= _PRINTED_ELEMENTS:
            text += "\n" + np.array2string(self.numpy(), precision=6, suppress_small=False)
        return text


def memory_order(tensor: Stored) -> list[int]:
    """The positions of the legs, from the outermost in memory to the innermost."""
    return sorted(range(tensor.ndim), key=lambda axis: -abs(tensor._data.strides[axis]))


def require_tensors(*values: object) -> None:
    for value in values:
        if not isinstance(value, Stored):
            raise TypeError(
                f"expected a tensor, not {type(value).__name__}; "
                "wrap an array in Tensor(array, names)"
            )


def _moved(source: Backend, array: Array, target: Backend) -> tuple[Backend, Array]:
    if target is source or array.dtype.kind == "U":
        return source, array
    return target, target.from_host(source.to_host(array))


def _converted(backend: Backend, array: Array, spelling: DTypeLike) -> tuple[Backend, Array]:
    dtype = resolve_dtype(spelling)
    if dtype == array.dtype:
        return backend, array
    if dtype.kind == "U":
        return HOST, backend.to_host(array).astype(dtype)
    if array.dtype.kind == "c" and dtype.kind not in "cb":
        imaginary = backend.unary("absolute", array.imag)
        everywhere = tuple(range(array.ndim))
        if array.size and backend.to_host(backend.reduce("max", imaginary, everywhere)) != 0:
            raise DTypeError(
                f"converting {array.dtype} to {dtype} would drop an imaginary part; "
                "take .real if that is meant"
            )
        array = array.real
    return backend, backend.astype(array, dtype)
