"""Adding in place, where a new tensor for each term would cost time and memory."""

from tnsp_gpu.tensor.core import Tensor


def add_to(total: Tensor, term: Tensor) -> None:
    """Their legs pair up in order, whatever the names. Nothing may share the memory of `total`."""
    total._backend.accumulate(total._data, term._data)
