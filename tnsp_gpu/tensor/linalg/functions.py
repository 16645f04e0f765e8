"""Functions of a tensor that is seen as a square matrix.

`rows`, `columns` and `batch` mean what they do in `eigh`. The result has the tensor's legs in the
tensor's order: with the same `rows`, it is the matrix that NumPy or SciPy would give.
"""

from tnsp_gpu.backend import Array, DecompositionError
from tnsp_gpu.tensor.contraction import contract
from tnsp_gpu.tensor.core import T, Tensor
from tnsp_gpu.tensor.creation import identity, ones
from tnsp_gpu.tensor.dtypes import common_dtype, epsilon, floating_dtype
from tnsp_gpu.tensor.legs import Legs
from tnsp_gpu.tensor.linalg.decompositions import svd
from tnsp_gpu.tensor.linalg.matrices import Matrices


def expm(tensor: T, rows: Legs, *, batch: Legs = (), columns: Legs | None = None) -> T:
    """The matrix exponential."""
    matrices = Matrices(tensor, rows, batch, columns=columns)
    matrices.require_square("expm")
    if not matrices.array.size:
        return matrices.like_source(matrices.array)
    return matrices.like_source(matrices.apply("expm", matrices.backend.expm))


def inv(
    tensor: T,
    rows: Legs,
    *,
    batch: Legs = (),
    columns: Legs | None = None,
    cutoff: float | None = None,
) -> T:
    """The matrix inverse. A matrix that is singular to working precision is an error.

    With `cutoff`, it is the pseudo-inverse that ignores singular values up to `cutoff` times the
    largest.
    """
    matrices = Matrices(tensor, rows, batch, columns=columns)
    matrices.require_square("inv")
    if not matrices.array.size:
        return matrices.like_source(matrices.array)
    if cutoff is None:
        return matrices.like_source(matrices.apply("inv", _inverse))
    return matrices.like_source(matrices.apply("inv", lambda array: _pseudo_inverse(array, cutoff)))


def pseudo_inverse(matrix: Tensor, cutoff: float) -> Tensor:
    """`inv` with a cutoff, for a tensor of two legs of any sizes. The result has no names."""
    matrices = Matrices(matrix, 0)
    return Tensor(matrices.apply("inv", lambda array: _pseudo_inverse(array, cutoff))[0])


def solve(matrix: Tensor, right_sides: Tensor) -> Tensor:
    """x with `matrix @ x = right_sides`, for tensors of two legs. The result has no names."""
    matrix._require_same_device(right_sides)
    dtype = floating_dtype(common_dtype(matrix.dtype, right_sides.dtype))
    matrices = Matrices(matrix.astype(dtype), 0)
    matrices.require_square("solve")
    matrices.apply("solve", _inverse)  # LU alone accepts a matrix that rounding made regular
    return Tensor(matrices.backend.solve(matrices.array, right_sides._as(dtype)[None])[0])


def solve_shifted(matrix: Tensor, vector: T, shift: float) -> T:
    """x with (matrix + shift) x = vector. The rows of `matrix` are the one leg of `vector`."""
    backend, size = matrix._backend, vector.size
    array = backend.copy(Matrices(matrix, vector.names[0] or 0).array)
    diagonal = backend.reshape(array, (size * size,))[:: size + 1]
    backend.accumulate(diagonal, backend.full((), shift, array.dtype))
    solution = backend.solve(array, backend.reshape(vector._as(array.dtype), (1, size, 1)))
    return vector._like(solution[0, :, 0], vector.names)


def _inverse(array: Array) -> Array:
    matrix = Tensor(array, ("batch", "row", "column"))
    count, size, _ = array.shape
    copies = ones({"batch": count}, dtype=matrix.dtype, device=matrix.device)
    unit = copies * identity(size, ("row", "column"), dtype=matrix.dtype, device=matrix.device)
    inverse = Tensor(matrix._backend.solve(array, unit.data), ("batch", "column", "row"))
    # Skeel's condition number, which does not mistake badly scaled rows for singularity.
    row_sums = abs(matrix).sum("column")
    condition = contract(abs(inverse), row_sums, output=("batch", "column")).max()
    if not condition * epsilon(matrix.dtype) < 1:
        raise DecompositionError(
            "the matrix is singular to working precision; give cutoff= for a pseudo-inverse"
        )
    return inverse.data


def _pseudo_inverse(array: Array, cutoff: float) -> Array:
    u, s, v = svd(Tensor(array, ("batch", "row", "column")), "row", batch="batch", cutoff=cutoff)
    scaled = v.conj() * s.reciprocal(cutoff, "bond")
    return contract(scaled, u.conj(), output=("batch", "column", "row")).data
