"""The CPU backend: NumPy, SciPy and the compiled permutation kernel."""

from tnsp_gpu.backend.cpu.backend import CpuBackend

__all__ = ["CpuBackend"]
