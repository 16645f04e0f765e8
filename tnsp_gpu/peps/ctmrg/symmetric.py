"""The sweep for one real tensor with the symmetry of the square: one corner, one edge, no SVD.

The isometry comes from the QR decomposition of the corner times the edge, which spans nearly the
same space as the enlarged corner's leading eigenvectors (Zhang, Yang and Corboz, arXiv:2505.00494).
That is a subspace iteration, so a few spare columns speed it up where the spectrum is dense.
"""

from tnsp_gpu.peps.ctmrg.environment import Environment
from tnsp_gpu.peps.ctmrg.projectors import (
    first_dropped,
    keep_values,
    orthonormal_block,
    subspace_width,
)
from tnsp_gpu.peps.ctmrg.strip import BLOCK_LEGS
from tnsp_gpu.peps.grid import unit_norm
from tnsp_gpu.tensor import contract, diagonal, eigh

_ORIGIN = (0, 0)


def symmetric_sweep(environment: Environment, chi: int) -> float:
    """As `sweep`."""
    strip, bracket = environment.strip(0, _ORIGIN), environment.bracket(0, _ORIGIN)
    sizes, width = {leg: bracket.dim(leg) for leg in BLOCK_LEGS}, subspace_width(chi)
    start = environment.subspaces.pop((0, _ORIGIN), bracket)
    isometry = orthonormal_block(start, sizes, width, bracket)
    if isometry.dim("free") > start.dim("free"):
        # χ is growing. The new columns are random, and one application of the corner aims them.
        isometry = orthonormal_block(strip.turn(isometry, bracket), sizes, width, bracket)
    del start
    edge = strip.turn(isometry, isometry)

    # The bracket lies in the isometry's span, so the enlarged corner follows from the new edge.
    inside = contract(isometry.rename({"free": "k"}), bracket.rename({"free": "end"}))
    applied = contract(edge.rename({"chi": "k"}), inside).rename({"end": "chi"})
    corner = contract(applied, isometry.rename({"free": "row"}))
    corner = corner + corner.rename({"free": "row", "row": "free"})
    spectrum, basis = eigh(corner, "free", bond="in", max_dim=width)
    values = keep_values(spectrum, chi)
    kept = slice(values.size)

    edge = contract(contract(edge, basis), basis.rename({"free": "chi", "in": "out"}))
    edge = (edge + edge.rename({"in": "out", "out": "in"})).select({"in": kept})
    # The next bracket, followed by the spare columns.
    environment.subspaces[0, _ORIGIN] = (edge * values).rename({"in": "chi", "out": "free"})
    edge = edge.select({"out": kept})
    places = [(side, _ORIGIN) for side in range(4)]
    environment.corners = dict.fromkeys(places, diagonal(unit_norm(values), ("in", "out")))
    environment.edges = dict.fromkeys(places, unit_norm(edge))
    return first_dropped(abs(spectrum), values.size) ** 2
