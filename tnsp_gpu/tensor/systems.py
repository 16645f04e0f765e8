"""Linear systems, and bases of a tensor's columns."""

from tnsp_gpu.tensor.core import T, Tensor
from tnsp_gpu.tensor.legs import Legs
from tnsp_gpu.tensor.matrices import Matrices


def column_basis(tensor: T, rows: Legs, *, bond: str, batch: Legs = ()) -> T:
    """The `q` of `qr` for tall matrices, far faster on many small ones.

    A column that depends on those before it may come out as zero.
    """
    matrices = Matrices(tensor, rows, batch, bond)
    return matrices.left_factor(matrices.apply("qr", matrices.backend.orthonormalise))


def solve_shifted(matrix: Tensor, vector: T, shift: float) -> T:
    """x with (matrix + shift) x = vector. The rows of `matrix` are the one leg of `vector`."""
    backend, size = matrix._backend, vector.size
    array = backend.copy(Matrices(matrix, vector.names[0] or 0).array)
    diagonal = backend.reshape(array, (size * size,))[:: size + 1]
    backend.accumulate(diagonal, backend.full((), shift, array.dtype))
    solution = backend.solve(array, backend.reshape(vector._as(array.dtype), (1, size, 1)))
    return vector._like(solution[0, :, 0], vector.names)
