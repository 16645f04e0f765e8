"""The sweep for one real tensor with the symmetry of the square: one corner, one edge, no SVD.

The isometry comes from the QR decomposition of the corner times the edge, which spans nearly the
same space as the enlarged corner's leading eigenvectors (Zhang, Yang and Corboz, arXiv:2505.00494).
"""

from tnsp_gpu.peps.ctmrg.environment import Environment
from tnsp_gpu.peps.ctmrg.projectors import orthonormal_block
from tnsp_gpu.peps.ctmrg.strip import BLOCK_LEGS
from tnsp_gpu.tensor import contract, diagonal, eigh
from tnsp_gpu.tensor.dtypes import epsilon

_ORIGIN = (0, 0)


def symmetric_sweep(environment: Environment, chi: int) -> float:
    """As `sweep`. The smallest value kept stands in for the first one dropped."""
    strip, bracket = environment.strip(0, _ORIGIN), environment.bracket(0, _ORIGIN)
    sizes = {leg: bracket.dim(leg) for leg in BLOCK_LEGS}
    isometry = orthonormal_block(bracket, sizes, chi, bracket)
    if isometry.dim("free") > bracket.dim("free"):
        # χ is growing. The new columns are random, and one application of the corner aims them.
        isometry = orthonormal_block(strip.turn(isometry, bracket), sizes, chi, bracket)
    edge = strip.turn(isometry, isometry)

    # The bracket lies in the isometry's span, so the enlarged corner follows from the new edge.
    inside = contract(isometry.rename({"free": "k"}), bracket.rename({"free": "end"}))
    applied = contract(edge.rename({"chi": "k"}), inside).rename({"end": "chi"})
    corner = contract(applied, isometry.rename({"free": "row"}))
    corner = corner + corner.rename({"free": "row", "row": "free"})
    values, basis = eigh(corner, "free", bond="in", cutoff=epsilon(corner.dtype))

    edge = contract(contract(edge, basis), basis.rename({"free": "chi", "in": "out"}))
    edge = edge + edge.rename({"in": "out", "out": "in"})
    places = [(side, _ORIGIN) for side in range(4)]
    environment.corners = dict.fromkeys(places, diagonal(values / values.norm(), ("in", "out")))
    environment.edges = dict.fromkeys(places, edge / edge.norm())
    return (abs(values).min() / abs(values).max()) ** 2
