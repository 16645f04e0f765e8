"""Sharing memory with other libraries, such as PyTorch, through DLPack."""

from typing import Any, NamedTuple

import numpy as np

from tnsp_gpu.backend.devices import HOST, backend_of, get_backend
from tnsp_gpu.backend.errors import DeviceError
from tnsp_gpu.backend.protocol import Array, Backend

_HOST_KINDS = (1, 3)  # DLPack's codes for ordinary and for page-locked memory
_CUDA_KINDS = (2, 13)  # for a GPU's own and for managed memory


class Request(NamedTuple):
    """The arguments of `__dlpack__`."""

    stream: Any
    max_version: tuple[int, int] | None
    dl_device: tuple[int, int] | None
    copy: bool | None


def adopted(data: Any) -> tuple[Backend, Array]:
    """The backend that can reach `data`, and an array of its own on the same memory."""
    if type(data) is np.ndarray:
        return HOST, data
    backend = backend_of(data)
    if backend is not HOST:
        return backend, data
    if isinstance(data, np.ndarray) or not hasattr(data, "__dlpack_device__"):
        return HOST, np.asarray(data)

    if getattr(data, "requires_grad", False):
        raise TypeError("this array records gradients, which would be lost; pass its .detach()")
    if hasattr(data, "resolve_conj"):
        # PyTorch conjugates and negates by flags, which the memory does not show.
        data = data.resolve_conj().resolve_neg()
    kind, index = data.__dlpack_device__()
    if kind in _HOST_KINDS:
        # NumPy makes what comes through an older DLPack read-only.
        return HOST, np.asarray(data) if hasattr(data, "__array__") else np.from_dlpack(data)
    if kind not in _CUDA_KINDS:
        raise DeviceError(
            f"this {type(data).__name__} is neither on the host nor on a CUDA card (its DLPack "
            f"device type is {int(kind)}); move it to one of them"
        )
    backend = get_backend(f"cuda:{index}")
    from tnsp_gpu.backend.cuda.dlpack import imported

    return backend, imported(data, index)


def capsule(backend: Backend, array: Array, request: Request) -> Any:
    """What `array.__dlpack__` gives, in a layout that every library takes."""
    is_reversed = any(stride < 0 for stride in array.strides)  # PyTorch would abort the process
    if is_reversed and request.copy is False:
        raise BufferError("a tensor with a reversed leg is handed over only as a copy")
    if is_reversed or (request.copy and backend is not HOST):  # CuPy copies only to the host
        array, request = backend.copy(array), request._replace(copy=None)
    if backend is HOST:
        return array.__dlpack__(**request._asdict())
    from tnsp_gpu.backend.cuda.dlpack import exported

    return exported(array, request._asdict())
