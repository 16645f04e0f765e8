"""An orthonormal basis of a tensor's columns, with no triangular factor."""

from tnsp_gpu.tensor.core import T
from tnsp_gpu.tensor.legs import Legs
from tnsp_gpu.tensor.linalg.matrices import Matrices


def column_basis(tensor: T, rows: Legs, *, bond: str, batch: Legs = ()) -> T:
    """The `q` of `qr` for tall matrices, far faster on many small ones.

    A column that depends on those before it may come out as zero.
    """
    matrices = Matrices(tensor, rows, batch, bond)
    return matrices.left_factor(matrices.apply("qr", matrices.backend.orthonormalise))
