"""From a device's name, or an array, to its backend."""

from tnsp_gpu.backend.cpu import CpuBackend
from tnsp_gpu.backend.errors import DeviceError
from tnsp_gpu.backend.protocol import Backend

HOST: Backend = CpuBackend()


def get_backend(device: str) -> Backend:
    """The one backend of a device. Raises `DeviceError` if there is no such device."""
    if device == "cpu":
        return HOST
    raise DeviceError(f"unknown device {device!r}; this build has 'cpu'")


def backend_of(array: object) -> Backend:
    """The backend that owns `array`. Lists and numbers belong to the host."""
    return HOST
