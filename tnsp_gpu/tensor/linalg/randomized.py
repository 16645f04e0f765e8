"""A few singular values of a large matrix, by subspace iteration from a random start."""

from math import isfinite

from tnsp_gpu.backend import Array, NonFiniteError
from tnsp_gpu.tensor.contraction import contract
from tnsp_gpu.tensor.core import T, Tensor
from tnsp_gpu.tensor.creation import random
from tnsp_gpu.tensor.distributions import Seed
from tnsp_gpu.tensor.legs import Legs
from tnsp_gpu.tensor.linalg.decompositions import SVD, qr, svd, truncated_svd
from tnsp_gpu.tensor.linalg.matrices import Matrices
from tnsp_gpu.tensor.linalg.truncation import Multiplets, Truncation


def randomized_svd(
    tensor: T,
    rows: Legs,
    *,
    max_dim: int,
    bond: str = "bond",
    batch: Legs = (),
    cutoff: float | None = None,
    multiplets: Multiplets = "cut",
    oversampling: int = 10,
    iterations: int = 2,
    seed: Seed = 0,
) -> SVD[T]:
    """As `svd`, in O(rows × columns × max_dim) operations, and approximate.

    The error falls as (s[max_dim + oversampling] / s[max_dim]) ** (2 × iterations + 1), so a flat
    spectrum needs more iterations. `.discarded` is what these factors really leave out.
    """
    rule = Truncation(max_dim, cutoff or 0.0, multiplets)
    if oversampling < 0 or iterations < 0:
        raise ValueError("oversampling and iterations cannot be negative")
    matrices = Matrices(tensor, rows, batch, bond)
    width = max_dim + oversampling
    if 2 * width > min(matrices.array.shape[1:]) or not matrices.array.size:
        return svd(
            tensor,
            rows,
            bond=bond,
            batch=batch,
            max_dim=max_dim,
            cutoff=cutoff,
            multiplets=multiplets,
        )

    def sketched(array: Array) -> tuple[Array, Array, Array, Array]:
        matrix = Tensor(array, ("batch", "row", "column"))
        whole = matrix.norm(("row", "column"))
        if not isfinite(whole.max()):
            raise NonFiniteError("the input is not finite: it holds NaN or infinity")
        probe = random(
            {"column": array.shape[2], "k": width},
            dtype=array.dtype,
            device=tensor.device,
            seed=seed,
            distribution="normal",
        )
        for remaining in range(iterations, -1, -1):
            image = contract(matrix, probe, output=("batch", "row", "k"))
            basis, _ = qr(image.rename({"k": "old"}), "row", bond="k", batch="batch")
            projected = contract(basis.conj(), matrix, output=("batch", "k", "column"))
            if remaining:
                adjoint = projected.conj().rename({"k": "old"})
                probe, _ = qr(adjoint, "column", bond="k", batch="batch")
        u, s, v = svd(projected, "k", bond="value", batch="batch")
        u = contract(basis, u, output=("batch", "row", "value"))
        seen = s.norm("value")
        unseen = (whole - seen).maximum(0).sqrt() * (whole + seen).sqrt()
        return u.data, s.data, v.data, unseen.data

    u, s, v, unseen = matrices.apply("randomized_svd", sketched)
    return truncated_svd(matrices, u, s, v, rule, unseen)
