"""Fortran's intrinsic functions, extended to tensors. Given a number, each returns a number."""

import builtins
from collections.abc import Callable
from numbers import Number
from typing import Any

from tnsp_gpu.classic.functions import as_tensor
from tnsp_gpu.classic.values import classic_dtype, converted
from tnsp_gpu.tensor import DTypeError
from tnsp_gpu.tensor import Tensor as Core


def int(value: object) -> Any:
    """The real part, cut towards zero."""
    return _mapped(value, lambda values: values.real, "integer")


def real(value: object) -> Any:
    """The real part, in single precision."""
    return _mapped(value, lambda values: values.real, "real")


def dble(value: object) -> Any:
    """The real part, in double precision."""
    return _mapped(value, lambda values: values.real, "double")


def aimag(value: object) -> Any:
    """The imaginary part, in single precision."""
    return _mapped(value, lambda values: values.imag, "real")


def dimag(value: object) -> Any:
    """The imaginary part, in double precision."""
    return _mapped(value, lambda values: values.imag, "double")


def cmplx(value: object, imaginary: object = None) -> Any:
    return _complex(value, imaginary, "complex")


def dcmplx(value: object, imaginary: object = None) -> Any:
    return _complex(value, imaginary, "complex*16")


def char(value: object) -> Any:
    """Each element as text."""
    return _mapped(value, Core, "character")


def conjg(value: object) -> Any:
    return _mapped(value, Core.conj)


def abs(value: object) -> Any:
    return _mapped(value, builtins.abs)


def sqrt(value: object) -> Any:
    """Of a number, or a tensor of one element."""
    number = as_tensor(value).item()
    if not isinstance(number, complex) and number < 0:
        raise ValueError(f"{number} has no real square root; convert it with dcmplx first")
    return _mapped(value, Core.sqrt)


def isnan(value: object) -> bool:
    """Whether any element is NaN."""
    sizes = builtins.abs(as_tensor(value)._visible())
    return sizes.dtype.kind == "f" and bool((~(sizes >= 0)).sum())


def max(first: Any, *others: Any) -> Any:
    """The largest element of a tensor, or the largest of several numbers."""
    return builtins.max(first, *others) if others else as_tensor(first).max()


def min(first: Any, *others: Any) -> Any:
    return builtins.min(first, *others) if others else as_tensor(first).min()


def _mapped(value: object, function: Callable[[Core], Core], datatype: str | None = None) -> Any:
    tensor = as_tensor(value)
    values = function(tensor._visible())
    result = tensor._derived(converted(values, classic_dtype(datatype or values.dtype)))
    return result.item() if isinstance(value, Number) else result


def _complex(value: object, imaginary: object, datatype: str) -> Any:
    if imaginary is None:
        return _mapped(value, Core, datatype)
    if any(as_tensor(part)._visible().dtype.kind == "c" for part in (value, imaginary)):
        raise DTypeError("the two parts of a complex number must be real")
    return _mapped(value, Core, datatype) + _mapped(imaginary, Core, datatype) * 1j
