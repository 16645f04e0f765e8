"""Dividing a tensor by its norm."""

from tnsp_gpu.tensor.core import T
from tnsp_gpu.tensor.dtypes import underflow


def normalise(tensor: T, batch: str | None = None) -> tuple[T, T]:
    """The tensor at norm 1, or each member of `batch`, and the norm. Zero stays zero.

    Nothing is read from the device.
    """
    norm = tensor.norm([axis for axis, leg in enumerate(tensor.names) if not leg or leg != batch])
    return tensor / norm.maximum(underflow(norm.dtype)), norm
