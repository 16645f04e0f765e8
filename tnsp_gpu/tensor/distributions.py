"""Random arrays. They are drawn on the host, so one seed gives the same numbers on any device."""

from collections.abc import Callable
from typing import Any, TypeAlias, Union

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend import DType
from tnsp_gpu.tensor.legs import Shape

# Quoted, because NumPy loads its random module on first use.
Seed: TypeAlias = Union[int, "np.random.Generator", None]


def uniform(
    generator: "np.random.Generator", shape: Shape, dtype: DType, low: float, high: float
) -> NDArray[Any]:
    return _drawn(lambda: generator.uniform(low, high, shape), dtype)


def normal(generator: "np.random.Generator", shape: Shape, dtype: DType) -> NDArray[Any]:
    return _drawn(lambda: generator.standard_normal(shape), dtype)


def _drawn(draw: Callable[[], NDArray[np.float64]], dtype: DType) -> NDArray[Any]:
    """Real and imaginary parts are independent, and single precision rounds the same draws."""
    return np.asarray(draw() + 1j * draw() if dtype.kind == "c" else draw(), dtype)
