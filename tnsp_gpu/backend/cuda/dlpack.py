"""DLPack on a GPU. CuPy orders the exchange on the current GPU's stream, so that is set first."""

from collections.abc import Mapping
from typing import Any

import cupy

from tnsp_gpu.backend.protocol import Array


def imported(data: object, index: int) -> Array:
    with cupy.cuda.Device(index):
        return cupy.from_dlpack(data)


def exported(array: Array, arguments: Mapping[str, Any]) -> Any:
    with cupy.cuda.Device(array.device.id):
        return array.__dlpack__(**arguments)
