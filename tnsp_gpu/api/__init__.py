"""What works on a state of any ansatz: loading it, and measuring it."""

from tnsp_gpu.api.loading import load
from tnsp_gpu.api.measuring import measure

__all__ = ["load", "measure"]
