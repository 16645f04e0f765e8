"""The small factor of a tall tensor, from matrix products alone.

For a tall t = q r, many methods need only r: any matrix with r† r = t† t. Householder QR is slow
on a CPU and does not batch on a GPU, while the Gram matrix t† t is one GEMM and its Cholesky
factor is r. That squares the condition number, so the result is checked, and refined if need be.
"""

from contextlib import suppress
from functools import lru_cache, partial

import numpy as np

from tnsp_gpu.backend import Array, Backend, DecompositionError, DType, NonFiniteError
from tnsp_gpu.backend.tracing import SHAPES, rarely
from tnsp_gpu.tensor.contraction import contract
from tnsp_gpu.tensor.core import T, Tensor
from tnsp_gpu.tensor.dtypes import epsilon, floating_dtype, underflow
from tnsp_gpu.tensor.legs import Legs, Names, as_legs
from tnsp_gpu.tensor.linalg.matrices import Matrices, grouped


def gram_factor(tensor: T, rows: Legs, *, bond: str = "bond", batch: Legs = ()) -> T:
    """The `r` of `qr`, up to a unitary on `bond`. Columns may be zero or linearly dependent.

    Relative to the largest singular value, the error is at worst about epsilon ** 0.75.
    """
    axes, batches, summed, columns = grouped(
        tensor.names, tensor.shape, as_legs(batch), as_legs(rows), None, bond
    )
    if summed.size <= columns.size or not tensor.size:
        matrices = Matrices(tensor, rows, batch, bond)
        if summed.size <= columns.size:
            return matrices.right_factor(matrices.array)
        return matrices.right_factor(matrices.zeros(columns.size, columns.size))

    # The first pass reads the tensor where it lies. Only a second one needs it as matrices.
    backend, data = tensor._backend, tensor._as(floating_dtype(tensor.dtype)).transpose(axes)
    ket, bra, output = _product_legs(len(batches.shape), len(summed.shape), len(columns.shape))
    with np.errstate(over="ignore", invalid="ignore"):
        product = contract(tensor._like(data, bra).conj(), tensor._like(data, ket), output=output)
    gram = backend.reshape(product.data, (batches.size, columns.size, columns.size))
    try:
        factor, pivot = _scaled_cholesky(backend, gram, 0)
    except DecompositionError:  # dependent columns
        pivot = 0
    except NonFiniteError:
        gram, pivot = None, 0
    # The factor's error is about epsilon / pivot.
    if not pivot > epsilon(data.dtype) ** 0.25:
        factor = Matrices(tensor, rows, batch, bond).apply("gram_factor", partial(_careful, gram))
    elif backend is SHAPES:  # other numbers would need the second pass, and its memory
        with rarely():
            Matrices(tensor, rows, batch, bond).apply("gram_factor", partial(_careful, gram))
    factor = backend.reshape(factor, (*batches.shape, columns.size, *columns.shape))
    return tensor._like(factor, (*batches.names, bond, *columns.names))


@lru_cache
def _product_legs(batches: int, rows: int, columns: int) -> tuple[Names, Names, Names]:
    """Those of a tensor, of its conjugate, and of their Gram matrix."""
    counts = {"batch": batches, "row": rows, "ket": columns, "bra": columns}
    batch, row, ket, bra = ([f"{kind}.{n}" for n in range(size)] for kind, size in counts.items())
    return (*batch, *row, *ket), (*batch, *row, *bra), (*batch, *bra, *ket)


def _careful(gram: Array | None, array: Array) -> Array:
    """`gram` is None if it is not finite. QR squares nothing, so it tells overflow from NaN."""
    tall = Tensor(array, ("batch", "row", "column"))
    if gram is not None:
        with suppress(DecompositionError):
            return _refined(tall, Tensor(gram, ("batch", "bra", "column")))
    return tall._backend.qr(array)[1]


def _refined(tall: Tensor, gram: Tensor) -> Array:
    """A second pass, in the eigenbasis of the Gram matrix.

    There the columns are nearly orthogonal, and each is accurate relative to its own norm, however
    small, so this pass loses nothing.
    """
    backend = tall._backend
    squares = Tensor(gram.data.diagonal(0, 1, 2).real, ("batch", "column"))
    if squares.max("column").min() < _smallest_safe_square(tall.dtype):
        raise DecompositionError("the squares underflow")
    norms = squares.where(squares >= underflow(tall.dtype)).sqrt()
    inverse = norms.reciprocal(0)
    correlation = gram.scale(inverse, inverse.rename({"column": "bra"}))
    basis = Tensor(backend.eigh(correlation.data)[1], ("batch", "column", "mode"))
    rotated = contract(tall, basis * inverse, output=("batch", "row", "mode"))
    # The shift outweighs rounding, so that columns of pure noise cannot make Cholesky fail.
    shift = 2 * tall.dim("column") * epsilon(tall.dtype)
    upper, _ = _scaled_cholesky(backend, _gram(rotated.rename({"mode": "column"})).data, shift)
    factor = Tensor(upper, ("batch", "k", "mode"))
    return contract(factor, basis.conj() * norms, output=("batch", "k", "column")).data


def _gram(tall: Tensor) -> Tensor:
    return contract(tall.conj().rename({"column": "bra"}), tall, output=("batch", "bra", "column"))


def _smallest_safe_square(dtype: DType) -> float:
    """Beside a column of this squared norm, one that underflows is below the rounding error."""
    return underflow(dtype) / epsilon(dtype) ** 2


def _scaled_cholesky(backend: Backend, gram: Array, shift: float) -> tuple[Array, float]:
    """The upper factor, and the smallest pivot relative to its column's norm.

    The diagonal is first raised by the fraction `shift`. The pivot is 0 if underflow has spoilt a
    matrix. This runs once in every bond update, so it works on the arrays.
    """
    size = gram.shape[1]
    squares = gram.diagonal(0, 1, 2).real
    # A column whose squares underflow is treated as zero, and gets a unit pivot.
    empty = backend.binary("less", squares, underflow(gram.dtype))
    added = backend.astype(empty, squares.dtype)
    if shift:
        added = backend.binary("add", added, backend.binary("multiply", squares, shift))
    shifted = backend.copy(gram)
    backend.accumulate(backend.reshape(shifted, (-1, size * size))[:, :: size + 1], added)
    lower = backend.cholesky(shifted)

    norms = backend.unary("sqrt", backend.where(empty, 1, squares))
    pivots = backend.binary("true_divide", lower.diagonal(0, 1, 2).real, norms)
    largest = backend.reduce("max", squares, (1,))
    spoilt = backend.binary("less", largest, _smallest_safe_square(gram.dtype))
    pivot = backend.reduce("min", backend.where(spoilt[:, None], 0, pivots), (0, 1))

    lower = backend.where(empty[:, :, None], 0, lower)
    if gram.dtype.kind == "c":
        lower = backend.unary("conjugate", lower)
    return lower.transpose(0, 2, 1), float(backend.to_host(pivot))
