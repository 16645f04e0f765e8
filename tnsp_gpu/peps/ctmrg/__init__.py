"""The corner transfer matrix renormalisation group, for infinite lattices with any unit cell."""

from tnsp_gpu.peps.ctmrg.method import contractions, cost, objection, shape_with_symmetries

__all__ = ["contractions", "cost", "objection", "shape_with_symmetries"]
