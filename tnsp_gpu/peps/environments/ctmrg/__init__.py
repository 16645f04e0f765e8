"""The corner transfer matrix renormalisation group, for infinite lattices with any unit cell."""

from tnsp_gpu.peps.environments.ctmrg.fixed_point import converge_environment
from tnsp_gpu.peps.environments.ctmrg.method import (
    contractions,
    cost,
    shape_with_symmetries,
    why_unsupported,
)

__all__ = [
    "contractions",
    "converge_environment",
    "cost",
    "shape_with_symmetries",
    "why_unsupported",
]
