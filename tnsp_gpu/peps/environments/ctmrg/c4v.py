"""The move for one real tensor with the symmetry of the square: one corner, one edge, no SVD.

The projector comes from the QR decomposition of the corner times the edge, which spans nearly the
same space as the enlarged corner's leading eigenvectors (Zhang, Yang and Corboz, arXiv:2505.00494).
That is a subspace iteration, so a few spare columns speed it up where the spectrum is dense.
"""

from dataclasses import replace

from tnsp_gpu.peps.environments.ctmrg.environment import Environment
from tnsp_gpu.peps.environments.ctmrg.multiplets import MOST_STEPS, has_settled
from tnsp_gpu.peps.environments.ctmrg.projectors import (
    first_dropped,
    keep_values,
    orthonormal_vectors,
    subspace_width,
    with_fresh_spares,
)
from tnsp_gpu.peps.environments.ctmrg.unit_cell import ORIGIN
from tnsp_gpu.peps.environments.double_layer import CUT_LEGS
from tnsp_gpu.tensor import Tensor, contract, diagonal, eigh, normalise, qr, resized, svd


def move(environment: Environment, chi: int, may_grow: bool = True) -> Environment:
    """As the general `move`."""
    projector, closed, most = make_projector(environment, chi), None, chi
    if environment.cell.is_singlet:
        most = chi if may_grow else min(chi, environment.corner(0, ORIGIN).dim("out"))
        projector, closed, most = _converged(environment, projector, most)
    corner, edge = absorb(environment, projector, closed)
    del projector, closed

    # In the corner's eigenbasis the spare columns come last.
    spectrum, basis = eigh(corner, "free", bond="in", max_dim=subspace_width(chi))
    values = keep_values(spectrum, most)
    edge = contract(contract(edge, basis), basis.rename({"free": "chi", "in": "out"}))
    edge = resized(edge + edge.rename({"in": "out", "out": "in"}), {"in": values.size})
    sides = [(side, ORIGIN) for side in range(4)]
    return replace(
        environment,
        corners=dict.fromkeys(sides, diagonal(normalise(values)[0], ("in", "out"))),
        edges=dict.fromkeys(sides, normalise(resized(edge, {"out": values.size}))[0]),
        # The next edge with its corner, followed by the spare columns.
        subspaces={sides[0]: (edge * values).rename({"in": "chi", "out": "free"})},
        chi=chi,
        dropped=first_dropped(abs(spectrum), values.size) ** 2,
    )


def make_projector(environment: Environment, chi: int) -> Tensor:
    """An isometry whose span holds the edge with its corner, and some spare columns."""
    start = environment.subspaces.get((0, ORIGIN))
    if start is None:
        start = environment.edge_with_corner(0, ORIGIN)
    sizes, width = {leg: start.dim(leg) for leg in CUT_LEGS}, subspace_width(chi)
    projector = orthonormal_vectors(start, sizes, width, start)
    if projector.dim("free") <= start.dim("free"):
        return projector
    # χ is growing. The new columns are random, and one application of the corner aims them.
    layer, cap = environment.layer(0, ORIGIN), environment.edge_with_corner(0, ORIGIN)
    return orthonormal_vectors(layer.turned(projector, cap), sizes, width, start)


def absorb(
    environment: Environment, projector: Tensor, closed: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The corner (free, row) and the edge (free, chi, ket, bra) with a site in them, not scaled.

    `closed` is the enlarged corner times the projector. It follows from the new edge if the
    projector's span holds the old edge with its corner.
    """
    edge = environment.layer(0, ORIGIN).turned(projector, projector)
    if closed is None:
        old = environment.edge_with_corner(0, ORIGIN).rename({"free": "end"})
        inside = contract(projector.rename({"free": "k"}), old)
        closed = contract(edge.rename({"chi": "k"}), inside).rename({"end": "chi"})
    corner = contract(closed, projector.rename({"free": "row"}))
    return corner + corner.rename({"free": "row", "row": "free"}), edge


def _converged(environment: Environment, projector: Tensor, chi: int) -> tuple[Tensor, Tensor, int]:
    """The enlarged corner's leading subspace, their product, and a count of whole multiplets.

    The count comes from singular values. A multiplet of both signs that the subspace holds in part
    gives eigenvalues anywhere between them, which would feign a gap.
    """
    layer, cap = environment.layer(0, ORIGIN), environment.edge_with_corner(0, ORIGIN)
    last, before = cap.dim("chi"), None
    following = with_fresh_spares(projector, last) if last < chi else projector
    for _ in range(MOST_STEPS):
        projector, closed = following, layer.turned(following, cap)
        following, small = qr(closed, CUT_LEGS, bond="new")
        following, spectrum = following.rename({"new": "free"}), svd(small, "new", bond="k")[1]
        if has_settled(before, spectrum, chi):
            break
        before = spectrum
    return projector, closed, keep_values(spectrum * spectrum, chi, last).size
