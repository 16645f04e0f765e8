"""One tensor of a file, and the data types that the original knows."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend import DType
from tnsp_gpu.classic.layout import Layout

TYPE_NAMES = {
    "int32": "integer",
    "float32": "real(kind=4)",
    "float64": "real(kind=8)",
    "complex64": "complex(kind=4)",
    "complex128": "complex(kind=8)",
    "bool": "logical",
    "str": "character",
}
"""In the order of the original's type codes, which count from 1."""
INTEGERS = np.iinfo(np.int32)
LONGEST_STRING = 100


class Record(NamedTuple):
    values: NDArray[Any] | None
    """In the layout's shape, or None for an empty tensor."""
    layout: Layout
    title: str = "-"
    is_static: bool = True


def type_name(dtype: DType) -> str:
    return TYPE_NAMES[{"U": "str", "i": "int32"}.get(dtype.kind, dtype.name)]
