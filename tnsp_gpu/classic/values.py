"""The values of a classic tensor: a core tensor without names, counted in column-major order."""

from collections.abc import Iterable
from functools import cache
from operator import index
from typing import Any, TypeAlias

import numpy as np

from tnsp_gpu.backend import DType
from tnsp_gpu.classic.settings import generator, get_device
from tnsp_gpu.classic.textfile.record import INTEGERS, TYPE_NAMES, type_name
from tnsp_gpu.tensor import DTypeError, LegError
from tnsp_gpu.tensor import Tensor as Core
from tnsp_gpu.tensor.distributions import uniform
from tnsp_gpu.tensor.dtypes import DTypeLike, real_dtype, resolve_dtype
from tnsp_gpu.tensor.legs import Shape

Datatype: TypeAlias = DTypeLike | int
"""A spelling of a type, or its code as `getType` gives it."""
DEFAULT_TYPE = np.dtype(np.complex128)


def reversed_legs(values: Core) -> Core:
    return values.permute(range(values.ndim - 1, -1, -1))


def reshaped(values: Core, shape: Shape) -> Core:
    """Fortran's `reshape`: a view if the memory is column-major."""
    if values.shape == shape:
        return values
    return reversed_legs(Core(values._backend.reshape(reversed_legs(values).data, shape[::-1])))


def column_major_copy(values: Core) -> Core:
    return reversed_legs(reversed_legs(Core(values.data)).copy())


def ascending(vector: Core) -> Core:
    """The positions that sort a vector, by its real part if it is complex."""
    return Core(
        vector._backend.argsort(vector.real.data if vector.dtype.kind == "c" else vector.data)
    )


def checked_shape(shape: int | Iterable[int]) -> Shape:
    sizes = tuple(map(index, shape)) if isinstance(shape, Iterable) else (index(shape),)
    if min(sizes, default=0) < 1:
        raise LegError(f"a tensor has one leg or more, each of size 1 or more, not {list(sizes)}")
    return sizes


@cache
def classic_dtype(datatype: Datatype) -> DType:
    """One of the original's seven types."""
    if not isinstance(datatype, int | np.integer):
        datatype = type_code(resolve_dtype(datatype))
    if not 1 <= datatype <= len(TYPE_NAMES):
        raise DTypeError(f"type codes run from 1 to {len(TYPE_NAMES)}, not {datatype}")
    return np.dtype(list(TYPE_NAMES)[datatype - 1])


def type_code(dtype: DType) -> int:
    return list(TYPE_NAMES.values()).index(type_name(dtype)) + 1


def converted(values: Core, dtype: DType) -> Core:
    """As Fortran converts, except that it is an error to overflow or lose an imaginary part."""
    source = values.dtype
    if source == dtype or source.kind == dtype.kind == "U":
        return values
    if source.kind == "U":
        return values.astype(dtype).to(get_device())
    if source.kind == "c" and dtype.kind in "if":
        if (imaginary := abs(values.imag).max()) != 0:
            raise DTypeError(
                f"{type_name(dtype)} cannot hold an imaginary part, here up to {imaginary:.3g}; "
                "drop it with real() or dble() if that is meant"
            )
        values = values.real
    if source.kind != "b" and dtype.kind in "ifc" and not np.can_cast(source, dtype, "safe"):
        _require_range(values, dtype)
    return values.astype(dtype)


def _require_range(values: Core, dtype: DType) -> None:
    for part in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
        if dtype.kind == "i":
            fits = INTEGERS.min - 1 < part.min() <= part.max() < INTEGERS.max + 1
        else:
            sizes = abs(part)
            fits = sizes.where(sizes < np.inf).max() <= float(np.finfo(dtype).max)
        if not fits:
            raise OverflowError(
                f"values from {part.min():g} to {part.max():g} do not fit in {type_name(dtype)}"
            )


def drawn(shape: Shape, bounds: Iterable[float] | None, dtype: DType, device: str) -> Core:
    """Uniform values between `bounds`, by default 0 and 1. Only integers reach the upper one."""
    limits: list[Any] = [0, 1] if bounds is None else list(bounds)
    if len(limits) != 2 or not -np.inf < limits[0] <= limits[1] < np.inf:
        raise ValueError(f"a range is [low, high], not {limits}")
    low, high = limits
    array: Any
    if dtype.kind == "U":
        letters = generator().integers(ord("a"), ord("z"), (*shape, 3), np.uint32, endpoint=True)
        array = letters.view("U3")[..., 0]
    elif dtype.kind == "b":
        array = generator().random(shape) < 0.5
    elif dtype.kind == "i":
        array = generator().integers(np.ceil(low), np.floor(high), shape, dtype, endpoint=True)
    else:
        array = uniform(generator(), shape, dtype, low, high)
        parts = array.view(real_dtype(dtype))
        top = parts.dtype.type(high)
        parts[parts == top] = np.nextafter(top, parts.dtype.type(low))  # rounding can reach it
    return Core(array, device=device)
