"""The corner transfer matrix renormalisation group, for infinite lattices with any unit cell."""

from tnsp_gpu.peps.ctmrg.method import contractions, cost, objection

__all__ = ["contractions", "cost", "objection"]
