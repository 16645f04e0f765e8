"""Array primitives behind one protocol. Nothing here knows a leg's name."""

from tnsp_gpu.backend.cpu.threads import limit_threads
from tnsp_gpu.backend.devices import (
    HOST,
    DeviceChoice,
    backend_of,
    choose_device,
    get_backend,
    gpu_names,
)
from tnsp_gpu.backend.errors import (
    DecompositionError,
    DeviceError,
    NonFiniteError,
    OutOfMemoryError,
)
from tnsp_gpu.backend.limits import limit_memory
from tnsp_gpu.backend.protocol import Array, Backend, Contraction, ContractionSpec, DType, Operand

__all__ = [
    "HOST",
    "Array",
    "Backend",
    "Contraction",
    "ContractionSpec",
    "DType",
    "DecompositionError",
    "DeviceChoice",
    "DeviceError",
    "NonFiniteError",
    "Operand",
    "OutOfMemoryError",
    "backend_of",
    "choose_device",
    "get_backend",
    "gpu_names",
    "limit_memory",
    "limit_threads",
]
