"""The kinds of data that a tensor can hold, their spellings, and how they combine."""

from functools import cache
from typing import Any, TypeAlias

import numpy as np

from tnsp_gpu.backend import DType

DTypeLike: TypeAlias = str | type | np.dtype[Any]

_SUPPORTED = ("int32", "int64", "float32", "float64", "complex64", "complex128", "bool", "str")

# As in Fortran, a bare "real" or "complex" is single precision.
_FORTRAN_SPELLINGS = {
    "int32": ("integer", "integer*4", "integer(kind=4)"),
    "int64": ("integer*8", "integer(kind=8)"),
    "float32": ("real", "real*4", "real(kind=4)"),
    "float64": ("double", "doubleprecision", "real*8", "real(kind=8)"),
    "complex64": ("complex", "complex*8", "complex(kind=4)"),
    "complex128": ("doublecomplex", "complex*16", "complex(kind=8)"),
    "bool": ("logical",),
    "str": ("character", "character(len=*)"),
}
_SPELLINGS = {alias: name for name, aliases in _FORTRAN_SPELLINGS.items() for alias in aliases}
_SPELLINGS |= {alias.replace("kind=", ""): name for alias, name in _SPELLINGS.items()}  # real(8)
_SPELLINGS |= {name: name for name in _SUPPORTED}


class DTypeError(TypeError):
    """A data type is unknown, or does not suit the operation."""


def resolve_dtype(spelling: DTypeLike) -> DType:
    """The NumPy type for a NumPy or Fortran spelling."""
    if isinstance(spelling, str):
        spelling = _SPELLINGS.get("".join(spelling.lower().split()), spelling)
    try:
        dtype: DType = np.dtype(spelling).newbyteorder("=")
    except (TypeError, ValueError, SyntaxError):
        raise DTypeError(f"unknown data type {spelling!r}; use {', '.join(_SUPPORTED)}") from None
    if not is_supported(dtype):
        raise DTypeError(f"a tensor cannot hold {dtype}; set dtype= to {', '.join(_SUPPORTED)}")
    return np.dtype(dtype.str)


@cache
def is_supported(dtype: DType) -> bool:
    return dtype.isnative and (dtype.kind == "U" or dtype.name in _SUPPORTED)


@cache
def common_dtype(*dtypes: DType) -> DType:
    """The type in which arithmetic is done. Integers never widen a floating type."""
    if any(dtype.kind == "U" for dtype in dtypes):
        raise DTypeError("tensors of strings take no part in arithmetic")
    if all(dtype.kind == "b" for dtype in dtypes):
        raise DTypeError("arithmetic needs numbers, not bool; convert with astype first")
    return np.result_type(*([dtype for dtype in dtypes if dtype.kind in "fc"] or dtypes))


@cache
def joint_dtype(*dtypes: DType) -> DType:
    """The type that holds elements of all these side by side; also for strings and for bool."""
    if len({dtype.kind for dtype in dtypes}) == 1:
        return np.result_type(*dtypes)
    return common_dtype(*dtypes)


@cache
def floating_dtype(dtype: DType) -> DType:
    """The type in which to decompose: integers become float64."""
    return dtype if common_dtype(dtype).kind in "fc" else np.dtype(np.float64)


@cache
def real_dtype(dtype: DType) -> DType:
    return np.finfo(dtype).dtype


def complex_dtype(dtype: DType) -> DType:
    return np.result_type(dtype, np.complex64)


@cache
def epsilon(dtype: DType) -> float:
    """The rounding unit, as a Python number so that it widens nothing."""
    return float(np.finfo(dtype).eps)


@cache
def underflow(dtype: DType) -> float:
    """The size below which sums of products lose digits to subnormal numbers."""
    return float(np.finfo(dtype).tiny) / epsilon(dtype)
