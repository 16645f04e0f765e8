"""What a classic tensor holds, and Fortran's assignment."""

from collections.abc import Iterable
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend import Array, DType, get_backend
from tnsp_gpu.classic.layout import (
    Layout,
    completed,
    described,
    labelled,
    layout_of,
    plain_layout,
    shape_of,
)
from tnsp_gpu.classic.results import Results
from tnsp_gpu.classic.settings import get_device
from tnsp_gpu.classic.textfile.record import LONGEST_STRING, type_name
from tnsp_gpu.classic.values import (
    DEFAULT_TYPE,
    Datatype,
    checked_shape,
    classic_dtype,
    column_major_copy,
    converted,
    reshaped,
    type_code,
)
from tnsp_gpu.tensor import LegError, zeros
from tnsp_gpu.tensor import Tensor as Core
from tnsp_gpu.tensor.legs import Shape

_PRINTED_ELEMENTS = 64


class Stored:
    """Values in column-major order, and a layout that groups and names their legs.

    Tensors share values, which nothing overwrites, until one is written to or pointed at. That
    one then takes memory of its own, and whatever is derived from it is a copy.
    """

    _values: Core | None = None
    """In any shape of the right size, so that fusing and splitting touch only the layout."""
    _layout: Layout = ()
    _dtype: DType | None = None
    _device: str | None = None
    _is_static = False
    _is_pinned_by_file = False
    _owns_memory = False

    def __init__(
        self, value: object = None, datatype: Datatype | None = None, *, device: str | None = None
    ) -> None:
        """Empty, or a copy of a number, array or tensor. A `datatype` is pinned."""
        self._device = device and get_backend(device).device
        if isinstance(datatype, list | tuple):
            raise TypeError(f"the second argument is a data type; give {datatype} to setName")
        if datatype is not None:
            self.setType(datatype)
        if value is not None:
            source = self._operand(value)
            self.assign(source.to(device) if device else source)

    # Assignment and types

    def assign(self, value: object) -> Self:
        """Fortran's `T = value`: copies values and names, and converts them to a pinned type."""
        source = self._operand(value)
        if source._values is None:
            self.empty()
        elif source is not self:
            self._hold(source._detached(source._values), source._layout)
        return self

    def setType(self, datatype: Datatype) -> None:
        """Pin the type, and convert any values to it."""
        dtype = classic_dtype(datatype)
        values = self._values
        if values is not None and classic_dtype(values.dtype) != dtype:
            self._values, self._owns_memory = self._detached(converted(values, dtype)), False
        self._dtype = dtype
        self.static()

    def static(self) -> None:
        """Pin the present type, or else the next."""
        self._is_static, self._is_pinned_by_file = True, False

    def Dynamic(self) -> None:
        """Take the type of whatever is assigned from now on."""
        self._is_static = False

    def allocate(
        self, shape: "int | Iterable[int] | Stored", datatype: Datatype | None = None
    ) -> None:
        """Zeros, without names. A pinned type beats `datatype`, which beats the present type."""
        if isinstance(shape, Stored):
            datatype, shape = datatype or shape.dtype, shape.shape
        sizes, dtype = checked_shape(shape), self._type_for(datatype)
        self._hold(zeros(sizes, dtype=dtype, device=self._place), plain_layout(sizes))

    def empty(self) -> None:
        """Drop values and names. A pinned type stays."""
        self._values, self._layout, self._owns_memory = None, (), False

    def deallocate(self) -> None:
        self.empty()

    # Description

    def getFlag(self) -> bool:
        """Whether the tensor holds anything."""
        return self._values is not None

    def getRank(self) -> int:
        return len(self._layout)

    def getTotalData(self) -> int:
        return 0 if self._values is None else self._values.size

    def getType(self) -> int:
        """1 to 7: integer, real, double, complex, double complex, logical, character; else 0."""
        return 0 if self._dtype is None else type_code(self._dtype)

    def getclassType(self) -> str:
        return "" if self._dtype is None else type_name(self._dtype)

    @property
    def shape(self) -> Shape:
        return shape_of(self._layout)

    @property
    def dtype(self) -> DType | None:
        return self._dtype

    @property
    def device(self) -> str:
        return self._place if self._values is None else self._values.device

    # Ways out

    def pointer(self, rank: int | None = None) -> Array:
        """The device's own array, column-major and writable. Its indices count from 0.

        A lower `rank` merges the last legs, so 1 gives the flat buffer. The array stays this
        tensor's memory until the tensor is assigned, permuted, resized or converted.
        """
        if not self._owns_memory:
            values = self._visible()
            if values.dtype.kind == "U":  # leave room for the strings that may be written
                values = values.astype(np.result_type(values.dtype, f"U{LONGEST_STRING}"))
            self._values, self._owns_memory = column_major_copy(values), True
        if rank is None:
            return self._visible().data
        if not isinstance(rank, int | np.integer) or rank < 1:
            raise LegError("write data = T.pointer(), or T.pointer(rank) with a rank from 1 up")
        shape = self.shape + (1,) * rank
        return reshaped(self._visible(), (*shape[: rank - 1], prod(shape[rank - 1 :]))).data

    def numpy(self) -> NDArray[Any]:
        """A copy on the host. Its element [i - 1, j - 1] is this tensor's (i, j)."""
        return self._visible().numpy()

    def core(self) -> Core:
        """A copy as a `tnsp_gpu.Tensor`, with the names and fused legs."""
        return labelled(self._visible().copy(), self._layout)

    def copy(self) -> Self:
        return self._derived(self._values, self._layout)

    def to(self, device: str) -> Self:
        """A copy on another device."""
        result = self._derived(self._values if self._values is None else self._values.to(device))
        result._device = get_backend(device).device
        return result

    def __copy__(self) -> Self:
        result = self.copy()
        result._is_static = self._is_static
        return result

    def __array__(self, dtype: DType | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            return np.asarray(Core(self.pointer()), dtype, copy=False)
        return np.asarray(self.numpy(), dtype)

    def __repr__(self) -> str:
        is_short = 0 < self.getTotalData() <= _PRINTED_ELEMENTS
        return f"{self._heading()}\n{self.numpy()}" if is_short else self._heading()

    # Shared steps

    @property
    def _place(self) -> str:
        """Where new numbers go."""
        return self._device or get_device()

    def _heading(self) -> str:
        if self._values is None:
            return f"empty {type(self).__name__}"
        return f"{type(self).__name__}{self._legs()} {self.getclassType()} on {self.device}"

    def _legs(self) -> str:
        return described(self._layout)

    def _require_values(self) -> Core:
        if self._values is None:
            raise ValueError("this tensor is empty; assign or allocate it first")
        return self._values

    def _visible(self) -> Core:
        """The values, with one leg for each visible leg."""
        self._values = reshaped(self._require_values(), self.shape)
        return self._values

    def _flat(self) -> Core:
        return reshaped(self._visible(), (self.getTotalData(),))

    def _type_for(self, datatype: Datatype | None) -> DType:
        asked = DEFAULT_TYPE if datatype is None else classic_dtype(datatype)
        keeps_own = self._is_static or datatype is None
        return self._dtype if keeps_own and self._dtype is not None else asked

    def _hold(self, values: Core, layout: Layout) -> None:
        """Take values that no one will overwrite. The original has no rank 0."""
        dtype = self._type_for(values.dtype)
        values = converted(values, dtype)
        self._values, self._dtype, self._owns_memory = values, dtype, False
        self._layout = completed(layout) or plain_layout((1,))
        if dtype.kind != "U":
            self._device = values.device

    def _detached(self, values: Core) -> Core:
        """`values` may be a view of this tensor's. The result is safe from writes to those."""
        return column_major_copy(values) if self._owns_memory else values

    def _derived(self, values: Core | None, layout: Layout | None = None) -> Self:
        """A dynamic tensor of this class, by default with these legs."""
        result = object.__new__(type(self))
        vars(result).update(vars(self), _is_static=False)
        if values is None:
            result.empty()
        else:
            result._hold(self._detached(values), self._layout if layout is None else layout)
        return result

    def _unnamed(self, values: Core) -> Self:
        return self._derived(Core(values.data), plain_layout(values.shape))

    def _operand(self, value: object) -> Self:
        """A classic tensor as it is, or else a copy. Host arrays come to this device."""
        if isinstance(value, Results):
            value = value._only()
        if isinstance(value, Stored):
            return value  # type: ignore[return-value]
        values = Core(value)
        if values.device == "cpu" and not isinstance(value, Core):
            values = values.to(self._place)
        if values.dtype == np.int64 and self._is_static and self._dtype is not None:
            values = converted(values, self._dtype)  # which may hold more than 32 bits do
        return self._derived(column_major_copy(values) if values.size else None, layout_of(values))
