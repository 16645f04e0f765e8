import numpy as np
import pytest

import tnsp_gpu as tn
from tnsp_gpu.tensor.linalg.basis import column_basis

DTYPES = ["float32", "float64", "complex64", "complex128"]


def drawn(shape, dtype):
    real, imaginary = np.random.default_rng(0).standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(19, 12, 5), (3, 7, 7), (33, 40, 1), (2, 90, 70)])
def test_the_basis_is_orthonormal_and_spans_the_columns(shape, dtype, device):
    scales = np.logspace(0, -12, shape[2], dtype=np.finfo(dtype).dtype)
    matrices = drawn(shape, dtype) * scales
    tensor = tn.Tensor(matrices, ("n", "row", "column"), device=device)
    q = column_basis(tensor, "row", bond="k", batch="n").numpy("n", "row", "k")
    adjoint, tolerance = q.conj().swapaxes(1, 2), 200 * np.finfo(dtype).eps
    assert q.dtype == dtype
    assert np.abs(adjoint @ q - np.eye(shape[2])).max() < tolerance
    assert np.abs((q @ (adjoint @ matrices) - matrices) / scales).max() < tolerance


@pytest.mark.parametrize("dtype", DTYPES)
def test_dependent_columns_leave_a_projector(dtype, device):
    matrices = drawn((20, 9, 4), dtype)
    matrices[:, :, 2], matrices[0] = 2 * matrices[:, :, 0], 0
    tensor = tn.Tensor(matrices, ("n", "row", "column"), device=device)
    q = column_basis(tensor, "row", bond="k", batch="n").numpy("n", "row", "k")
    projector, tolerance = q @ q.conj().swapaxes(1, 2), 200 * np.finfo(dtype).eps
    assert np.abs(projector @ projector - projector).max() < tolerance
    assert np.abs(projector @ matrices - matrices).max() < tolerance
