"""The device array: a NumPy array that cannot be mistaken for one."""

from types import SimpleNamespace

import numpy as np
from standin import record_launch, record_synchronisation, record_upload
from standin.cards import Allocation, current

from cupy.cuda import Device

_SCALARS = (bool, int, float, complex, np.number, np.bool_)
_REAL_ONLY = ("logical_not", "logical_and", "logical_or")


def allocated(host):
    """A new device array that takes over `host`."""
    host = np.asarray(host)
    if host.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {host.dtype}")
    array = object.__new__(ndarray)
    array._host, array._allocation = host, Allocation(host.nbytes)
    return array


def launched(name, host):
    record_launch(name)
    return allocated(host)


def uploaded(host):
    record_upload(host.nbytes)
    return allocated(host)


def contents(array):
    """What a kernel sees of an argument that must be a device array."""
    if not isinstance(array, ndarray):
        raise TypeError(f"Unsupported type {type(array)}")
    if array._allocation.card != current.card:
        raise ValueError(
            f"The device where the array resides ({array._allocation.card}) "
            f"is different from the current device ({current.card})"
        )
    return array._host


def operand(value):
    return value if isinstance(value, _SCALARS) else contents(value)


def _without_negative_powers(base, exponent):
    """An integer to a negative power is no error: it is 0, unless the base is 1 or -1."""
    if np.result_type(base, exponent).kind != "i" or np.all(exponent >= 0):
        return base, exponent
    return base * ((exponent >= 0) | (abs(base) == 1)), abs(exponent)


class ufunc:
    def __init__(self, name):
        self.name, self._function = name, getattr(np, name)

    def __call__(self, *args, out=None, dtype=None):
        if len(args) != self._function.nin:
            raise TypeError(f"Wrong number of arguments for {self.name!r}")
        target = None if out is None else contents(out)
        operands = [operand(value) for value in args]
        if self.name in _REAL_ONLY and any(map(np.iscomplexobj, operands)):
            raise TypeError(f"Wrong type of arguments for cupy_{self.name}")
        if self.name == "power":
            operands = _without_negative_powers(*operands)
        with np.errstate(all="ignore"):
            result = self._function(*operands, out=target, dtype=dtype, order="C")
        record_launch(self.name)
        return allocated(result) if out is None else out


def _operator(name, reflected=False, in_place=False):
    function = ufunc(name)
    if reflected:
        return lambda self, other: function(other, self)
    return lambda self, *other: function(self, *other, out=self if in_place else None)


class ndarray:
    __slots__ = ("__weakref__", "_allocation", "_host")
    __hash__ = None
    __array_ufunc__ = None

    shape = property(lambda self: self._host.shape)
    strides = property(lambda self: self._host.strides)
    dtype = property(lambda self: self._host.dtype)
    ndim = property(lambda self: self._host.ndim)
    size = property(lambda self: self._host.size)
    itemsize = property(lambda self: self._host.itemsize)
    nbytes = property(lambda self: self._host.nbytes)
    device = property(lambda self: Device(self._allocation.card))
    data = property(lambda self: SimpleNamespace(ptr=self._host.ctypes.data))
    real = property(lambda self: self._view(self._host.real))
    T = property(lambda self: self._view(self._host.T))

    @property
    def flags(self):
        flags = self._host.flags
        return SimpleNamespace(c_contiguous=flags.c_contiguous, f_contiguous=flags.f_contiguous)

    @property
    def imag(self):
        if self.dtype.kind == "c":
            return self._view(self._host.imag)
        return launched("fill", np.zeros(self.shape, self.dtype))  # on the current card

    def _view(self, host):
        view = object.__new__(ndarray)
        view._host, view._allocation = host, self._allocation
        return view

    def transpose(self, *axes):
        return self._view(self._host.transpose(*axes))

    def swapaxes(self, axis1, axis2):
        return self._view(self._host.swapaxes(axis1, axis2))

    def diagonal(self, offset=0, axis1=0, axis2=1):
        return self._view(self._host.diagonal(offset, axis1, axis2))

    def reshape(self, *shape):
        try:
            return self._view(self._host.reshape(*shape, copy=False))
        except ValueError:
            return launched("copy", contents(self).reshape(*shape))

    def copy(self, order="C"):
        return launched("copy", contents(self).copy(order))

    def astype(self, dtype, order="K", *, copy=True):
        with np.errstate(all="ignore"):
            host = contents(self).astype(dtype, order, copy=copy)
        return self if host is self._host else launched("copy", host)

    def conj(self):
        return ufunc("conjugate")(self) if self.dtype.kind == "c" else self

    def __getitem__(self, index):
        index, gathers = self._index(index)
        if gathers:
            return launched("take", np.asarray(contents(self)[index], order="C"))
        return self._view(self._host[index])

    def __setitem__(self, index, value):
        record_launch("assign")
        contents(self)[self._index(index)[0]] = operand(value)

    def _index(self, index):
        """The index for NumPy, which then gives no scalar, and whether it holds arrays."""
        parts, gathers = [], False
        for part in index if isinstance(index, tuple) else (index,):
            if isinstance(part, ndarray):
                part, gathers = contents(part), True
                if part.dtype.kind == "b":
                    record_synchronisation(8)
            elif isinstance(part, list | np.ndarray):
                part, gathers = np.asarray(part), True
                record_upload(part.nbytes)
            parts.append(part)
        if not any(part is ... for part in parts):
            parts.append(...)
        return tuple(parts), gathers

    def __len__(self):
        return len(self._host)

    def set(self, arr):
        if not isinstance(arr, np.ndarray) or arr.dtype != self.dtype:
            raise TypeError(f"only a NumPy array of {self.dtype} can be set")
        if arr.shape != self.shape or not self._host.flags.forc:
            raise ValueError("only a contiguous array of the same shape can be set")
        record_upload(arr.nbytes)
        contents(self)[...] = arr

    # Exchange with other libraries

    def __dlpack_device__(self):
        return 2, self._allocation.card

    def __dlpack__(self, *, stream=None, max_version=None, dl_device=None, copy=None):
        """In place of a capsule, an object that only the stand-in's `from_dlpack` opens."""
        if dl_device not in (None, self.__dlpack_device__()):
            raise BufferError("the stand-in exports to its own card only")
        if copy:
            raise BufferError("copy=True only supported for copy to CPU.")
        contents(self)  # the stream that must be waited for is the current card's
        return SimpleNamespace(array=self._view(self._host))

    @property
    def __cuda_array_interface__(self):
        return self._host.__array_interface__

    # Every way to the host

    def get(self, *, order="C"):
        record_synchronisation(self.nbytes)
        return self._host.copy(order)

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __complex__(self):
        return complex(self.get())

    def __repr__(self):
        return repr(self.get())

    def __reduce__(self):
        return uploaded, (self.get(order="A"),)

    def __deepcopy__(self, memo):
        with self.device:
            return self.copy()

    def __array__(self, dtype=None, copy=None):
        raise TypeError(
            "Implicit conversion to a NumPy array is not allowed. "
            "Please use `.get()` to construct a NumPy array explicitly."
        )


_ARITHMETIC = {
    "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "true_divide", "pow": "power",
    "and": "bitwise_and", "or": "bitwise_or",
}  # fmt: skip
_OTHERS = {
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal",
    "ne": "not_equal", "neg": "negative", "abs": "absolute", "invert": "invert",
}  # fmt: skip
for _method, _name in (_ARITHMETIC | _OTHERS).items():
    setattr(ndarray, f"__{_method}__", _operator(_name))
for _method, _name in _ARITHMETIC.items():
    setattr(ndarray, f"__r{_method}__", _operator(_name, reflected=True))
    setattr(ndarray, f"__i{_method}__", _operator(_name, in_place=True))
