"""The pair of projectors that truncates the cut between two enlarged corners.

With first · second ≈ u s v†, the pair is second v / √s and u† first / √s (Corboz, Rice and Troyer,
PRL 113, 046402). The product is never formed. One step of subspace iteration finds u and v, and
since it starts from the last sweep's v, the iteration converges along with the environment.
"""

from typing import NamedTuple

from tnsp_gpu.peps.environments.ctmrg.corners import EnlargedCorner
from tnsp_gpu.peps.environments.ctmrg.multiplets import MOST_STEPS, count_before_a_gap, has_settled
from tnsp_gpu.peps.environments.double_layer import CUT_LEGS
from tnsp_gpu.tensor import Tensor, concatenate, contract, qr, random, resized, svd
from tnsp_gpu.tensor.dtypes import epsilon
from tnsp_gpu.tensor.linalg.truncation import Truncation


class ProjectorPair(NamedTuple):
    """All but `rotation` and `spectrum` are vectors on the cut."""

    closing: Tensor
    """The projector on the "out" side of the first corner."""
    opening: Tensor
    """The projector on the "in" side of the second."""
    closed_corner: Tensor
    """The first corner times `closing`."""
    subspace: Tensor
    """The next step's start. Its leading columns are the new basis of the cut."""
    rotation: Tensor
    """Legs (free, new): the new basis in terms of the columns of this step's start."""
    spectrum: Tensor


def subspace_width(chi: int) -> int:
    """Spare columns speed up the iteration, and let a value rise into the kept ones."""
    return chi + max(chi // 10, 4)


def orthonormal_vectors(
    leading: Tensor | None, sizes: dict[str, int], width: int, like: Tensor
) -> Tensor:
    """`width` of them, which begin with the span of `leading`, in its order."""
    width = min(width, sizes["chi"] * sizes["ket"] * sizes["bra"])
    parts = [] if leading is None else [resized(leading, {"free": min(width, leading.dim("free"))})]
    if missing := width - sum(part.dim("free") for part in parts):
        shape = sizes | {"free": missing}
        parts.append(
            random(shape, dtype=like.dtype, device=like.device, seed=width, distribution="normal")
        )
    vectors = parts[0] if len(parts) == 1 else concatenate(parts, "free")
    return qr(vectors, CUT_LEGS, bond="new")[0].rename({"new": "free"})


def with_fresh_spares(vectors: Tensor, kept: int) -> Tensor:
    """Vectors that have a symmetry never find the members of a multiplet that they lack."""
    sizes, width = {leg: vectors.dim(leg) for leg in CUT_LEGS}, vectors.dim("free")
    return orthonormal_vectors(resized(vectors, {"free": min(kept, width)}), sizes, width, vectors)


def keep_values(spectrum: Tensor, chi: int, last: int | None = None) -> Tensor:
    """Values that rounding has swamped are dropped too: their inverses would amplify noise.

    Given how many the `last` sweep kept, it cuts only at a wide gap.
    """
    kept = Truncation(chi, epsilon(spectrum.dtype), "drop").of(spectrum)
    if last is None:
        return kept
    return Truncation(count_before_a_gap(spectrum, kept.size, last)).of(kept)


def first_dropped(spectrum: Tensor, kept: int) -> float:
    """Relative to the largest value."""
    values = spectrum.numpy()
    if not values[0] > 0:
        raise ArithmeticError("the state's norm is zero, so it cannot be measured")
    return float(values[kept] / values[0]) if kept < len(values) else 0.0


def projector_pair(
    first: EnlargedCorner, second: EnlargedCorner, start: Tensor, chi: int, last: int | None = None
) -> ProjectorPair:
    right = second.from_out(start)
    basis, small = qr(first.from_out(right), CUT_LEGS, bond="row")
    u, s, v = svd(small, "row", bond="new")
    kept = keep_values(s, chi, last)
    basis = contract(basis, u).rename({"new": "free"})
    left = first.from_in(basis.adjoint())
    subspace = second.from_in(left).adjoint()

    rotation = resized(v, {"new": kept.size}).adjoint()
    root = kept.sqrt().rename({"new": "free"})
    return ProjectorPair(
        closing=contract(right, rotation / kept.sqrt()).rename({"new": "free"}),
        opening=resized(left, {"free": kept.size}) / root,
        closed_corner=resized(basis, {"free": kept.size}) * root,
        subspace=subspace,
        rotation=rotation,
        spectrum=s,
    )


def converged_pair(
    first: EnlargedCorner, second: EnlargedCorner, start: Tensor, chi: int, last: int
) -> ProjectorPair:
    """As `projector_pair`, with as many steps as it takes to keep multiplets whole."""
    vectors = with_fresh_spares(start, last) if last < chi else start
    pair = projector_pair(first, second, vectors, chi, last)
    for _ in range(MOST_STEPS):
        before = pair.spectrum
        vectors = qr(pair.subspace, CUT_LEGS, bond="new")[0].rename({"new": "free"})
        del pair
        pair = projector_pair(first, second, vectors, chi, last)
        if has_settled(before, pair.spectrum, chi):
            break
    return pair._replace(rotation=contract(contract(vectors, pair.rotation), start.adjoint()))
