"""The corner transfer matrix renormalisation group, for infinite lattices with any unit cell."""

from tnsp_gpu.peps.environments.ctmrg.method import (
    contractions,
    cost,
    shape_with_symmetries,
    why_unsupported,
)

__all__ = ["contractions", "cost", "shape_with_symmetries", "why_unsupported"]
