"""Density matrices of an open lattice, between matrix product states that stand for its rows.

Verstraete and Cirac, cond-mat/0407066. All rows above a strip are compressed into one boundary of
bond size χ, and so are all rows below it. The strip between them is contracted exactly.
"""

from tnsp_gpu.peps.environments.boundary.forecast import cost
from tnsp_gpu.peps.environments.boundary.rows import contractions
from tnsp_gpu.peps.environments.request import Request
from tnsp_gpu.physics import Lattice

__all__ = ["contractions", "cost", "why_unsupported"]


def why_unsupported(lattice: Lattice, request: Request) -> str | None:
    if lattice.kind == "graph":
        return "a graph has no rows for a boundary to move along"
    if any(lattice.wraps):
        return "a boundary starts from an edge, so every axis must be open"
    return None
