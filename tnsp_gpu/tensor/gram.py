"""The small factor of a tall tensor, from matrix products alone.

For a tall t = q r, many methods need only r: any matrix with r† r = t† t. Householder QR is slow
on a CPU and does not batch on a GPU, while the Gram matrix t† t is one GEMM and its Cholesky
factor is r. That squares the condition number, so the result is checked, and refined if need be.
"""

from tnsp_gpu.backend import Array, Backend, DecompositionError
from tnsp_gpu.tensor.contraction import contract
from tnsp_gpu.tensor.core import T, Tensor
from tnsp_gpu.tensor.dtypes import epsilon, underflow
from tnsp_gpu.tensor.legs import Legs
from tnsp_gpu.tensor.matrices import Matrices


def gram_factor(tensor: T, rows: Legs, *, bond: str = "bond", batch: Legs = ()) -> T:
    """The `r` of `qr`, up to a unitary on `bond`. Columns may be zero or linearly dependent.

    The squares of the elements must not overflow.
    """
    matrices = Matrices(tensor, rows, batch, bond)
    if matrices.rows.size <= matrices.columns.size:
        return matrices.right_factor(matrices.array)
    return matrices.right_factor(matrices.apply("gram_factor", _factor))


def _factor(array: Array) -> Array:
    tall = Tensor(array, ("batch", "row", "column"))
    backend = tall._backend
    try:
        gram = _gram(tall)
        factor, norms, pivot = _scaled_cholesky(backend, gram)
        # The factor's error is about epsilon / pivot.
        if pivot > epsilon(tall.dtype) ** 0.25:
            return factor.data

        # In the eigenbasis of the Gram matrix the columns are nearly orthogonal, and each is
        # accurate relative to its own norm, however small. A second pass then loses nothing.
        inverse = norms.reciprocal(0, ())
        correlation = gram.scale(inverse, inverse.rename({"column": "bra"}))
        basis = Tensor(backend.eigh(correlation.data)[1], ("batch", "column", "mode"))
        rotated = contract(tall, basis * inverse, output=("batch", "row", "mode"))
        factor, _, _ = _scaled_cholesky(backend, _gram(rotated.rename({"mode": "column"})))
        back = basis.conj() * norms
        return contract(
            factor.rename({"column": "mode"}), back, output=("batch", "k", "column")
        ).data
    except DecompositionError:
        return backend.qr(array)[1]


def _gram(tall: Tensor) -> Tensor:
    return contract(tall.conj().rename({"column": "bra"}), tall, output=("batch", "bra", "column"))


def _scaled_cholesky(backend: Backend, gram: Tensor) -> tuple[Tensor, Tensor, float]:
    """The factor, the norms of the columns, and the smallest pivot relative to its column.

    This runs once in every bond update, so it works on the arrays.
    """
    size, dtype = gram.shape[1], gram.dtype
    squares = gram.data.diagonal(0, 1, 2).real
    # A column whose squares underflow is treated as zero, and gets a unit pivot.
    empty = backend.binary("less", squares, underflow(dtype))
    shift = backend.where(empty, 1, backend.binary("multiply", squares, 2 * size * epsilon(dtype)))
    shifted = backend.copy(gram.data)
    backend.accumulate(backend.reshape(shifted, (-1, size * size))[:, :: size + 1], shift)
    lower = backend.cholesky(shifted)

    norms = backend.unary("sqrt", backend.where(empty, 1, squares))
    pivots = backend.binary("true_divide", lower.diagonal(0, 1, 2).real, norms)
    factor = Tensor(backend.where(empty[:, :, None], 0, lower), ("batch", "column", "k")).conj()
    return (
        factor.permute("batch", "k", "column"),
        Tensor(backend.where(empty, 0, norms), ("batch", "column")),
        float(backend.to_host(backend.reduce("min", pivots, (0, 1)))),
    )
