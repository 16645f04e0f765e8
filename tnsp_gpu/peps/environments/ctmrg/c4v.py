"""The sweep for one real tensor with the symmetry of the square: one corner, one edge, no SVD.

The isometry comes from the QR decomposition of the corner times the edge, which spans nearly the
same space as the enlarged corner's leading eigenvectors (Zhang, Yang and Corboz, arXiv:2505.00494).
That is a subspace iteration, so a few spare columns speed it up where the spectrum is dense.
"""

from tnsp_gpu.peps.environments.ctmrg.environment import Environment
from tnsp_gpu.peps.environments.ctmrg.multiplets import MOST_STEPS, has_settled
from tnsp_gpu.peps.environments.ctmrg.projectors import (
    first_dropped,
    keep_values,
    orthonormal_block,
    subspace_width,
    with_fresh_spares,
)
from tnsp_gpu.peps.environments.double_layer import CUT_LEGS, DoubleLayer
from tnsp_gpu.peps.environments.grid import unit_norm
from tnsp_gpu.tensor import Tensor, contract, diagonal, eigh, qr, svd

_ORIGIN = (0, 0)


def symmetric_sweep(environment: Environment, chi: int) -> float:
    """As `sweep`."""
    strip, bracket = environment.strip(0, _ORIGIN), environment.bracket(0, _ORIGIN)
    sizes, width = {leg: bracket.dim(leg) for leg in CUT_LEGS}, subspace_width(chi)
    start = environment.subspaces.pop((0, _ORIGIN), bracket)
    isometry = orthonormal_block(start, sizes, width, bracket)
    if isometry.dim("free") > start.dim("free"):
        # χ is growing. The new columns are random, and one application of the corner aims them.
        isometry = orthonormal_block(strip.turned(isometry, bracket), sizes, width, bracket)
    del start
    if is_singlet := environment.cell.is_singlet:
        most = chi if environment.is_growing else min(chi, sizes["chi"])
        isometry, applied, chi = _converged(strip, bracket, isometry, most)
    edge = strip.turned(isometry, isometry)

    if not is_singlet:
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


def _converged(
    strip: DoubleLayer, bracket: Tensor, isometry: Tensor, chi: int
) -> tuple[Tensor, Tensor, int]:
    """The enlarged corner's leading subspace, their product, and a count of whole multiplets.

    The count comes from singular values. A multiplet of both signs that the subspace holds in part
    gives eigenvalues anywhere between them, which would feign a gap.
    """
    last, before = bracket.dim("chi"), None
    following = with_fresh_spares(isometry, last) if last < chi else isometry
    for _ in range(MOST_STEPS):
        isometry = following
        applied = strip.turned(isometry, bracket)
        following, small = qr(applied, CUT_LEGS, bond="new")
        following, spectrum = following.rename({"new": "free"}), svd(small, "new", bond="k")[1]
        if has_settled(before, spectrum, chi):
            break
        before = spectrum
    return isometry, applied, keep_values(spectrum * spectrum, chi, last).size
