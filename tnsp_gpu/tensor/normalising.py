"""Dividing a tensor by its norm."""

from tnsp_gpu.tensor.core import T
from tnsp_gpu.tensor.dtypes import underflow


def normalise(tensor: T, batch: str | None = None) -> tuple[T, T]:
    """The tensor at norm 1, or each member of `batch`, and the norm. Zero stays zero.

    Nothing is read from the device.
    """
    norm = tensor.norm([axis for axis, leg in enumerate(tensor.names) if not leg or leg != batch])
    floor = norm.maximum(underflow(norm.dtype))
    # A complex division takes four times as long as a product.
    return tensor * (1 / floor) if tensor.dtype.kind == "c" else tensor / floor, norm
