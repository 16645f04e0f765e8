"""Where DMRG truncates: splitting a pair of sites through its reduced density matrix."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tnsp_gpu.backend import DType
from tnsp_gpu.mps.dmrg.effective_hamiltonian import Side
from tnsp_gpu.mps.dmrg.tuning import TUNING
from tnsp_gpu.tensor import Tensor, contract, qr, zeros
from tnsp_gpu.tensor.dtypes import epsilon
from tnsp_gpu.tensor.linalg.decompositions import gram_modes
from tnsp_gpu.tensor.linalg.truncation import Truncation, truncate
from tnsp_gpu.tensor.normalising import normalise
from tnsp_gpu.tensor.resizing import resized


def split(pair: Tensor, near: Side, bond_dim: int, noise: float) -> tuple[Tensor, Tensor, Tensor]:
    """An isometry U, the next centre C, and the norm of what is lost.

        ── pair ──   ≈   ── U ── C ──
           │  │             │    │

    With `noise`, the isometry also makes room for what terms that reach beyond the pair would do
    to it. Two neighbours on the line could never find that by themselves.
    """
    double, rule = _rule(bond_dim, pair.dtype)
    basis, rows, reduced = None, ["left", "phys"], pair
    if not noise and 4 * pair.size <= 3 * (pair.dim("left") * pair.dim("phys")) ** 2:
        basis, reduced = qr(pair, rows, bond="row")  # of a tall pair, which leaves less to do
        rows, norms = ["row"], reduced.norm(("next", "right")).numpy()
        if len(norms) <= min(bond_dim, *rule.wanted(norms[None])):  # the bond is growing
            centre = reduced.rename({"row": "left", "next": "phys"})
            return basis.rename({"row": "right"}), centre, zeros((), device=pair.device)
    density = _gram(reduced.astype(double), rows)
    if noise:
        reached = near.apply_open_terms(pair).rename({"bra": "left", "out": "phys"}).astype(double)
        density = density + _gram(reached, rows) * (noise / reached.dim("onward"))
        del reached
    squares, vectors = gram_modes(density, rows, bond="new")
    kept = truncate(squares.sqrt(), rule)
    isometry = resized(vectors, {"new": kept.size}).astype(pair.dtype)
    if basis is not None:
        isometry = contract(basis, isometry)
    centre = contract(isometry.adjoint(), pair)
    lost = (pair - contract(isometry, centre)).norm(range(pair.ndim)) if noise else kept.discarded
    centre = normalise(centre)[0].rename({"new": "left", "next": "phys"})
    return isometry.rename({"new": "right"}), centre, lost


@lru_cache
def _rule(bond_dim: int, dtype: DType) -> tuple[DType, Truncation]:
    """The type of the density matrix, and what to keep: what fits, above the rounding error."""
    double = np.result_type(dtype, np.float64)
    cutoff = max(epsilon(double) ** 0.5, TUNING.rounding * epsilon(dtype))
    return double, Truncation(bond_dim, cutoff, spare=TUNING.spare_vectors, rounds_up=True)


def _gram(tensor: Tensor, rows: Sequence[str]) -> Tensor:
    primed = {leg: f"{leg}'" for leg in rows}
    return contract(tensor, tensor.adjoint().rename(primed), output=(*rows, *primed.values()))
