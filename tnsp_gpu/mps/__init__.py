"""Matrix product states, and the methods that optimise, evolve and measure them."""

from tnsp_gpu.mps.state import MPS, PeriodicMPS, PurifiedMPS

__all__ = ["MPS", "PeriodicMPS", "PurifiedMPS"]
