import numpy as np
import pytest
from support.tensors import hard_matrices

from tnsp_gpu.backend import HOST, NonFiniteError
from tnsp_gpu.backend.cpu import householder

native = pytest.importorskip("tnsp_gpu.backend.cpu._native")

SHAPES = [(1, 1), (5, 1), (2, 2), (7, 3), (16, 16), (17, 17), (40, 21), (130, 67)]


def check_factors(matrices, q, r):
    """The error of each column is small beside that column, however small it is."""
    tolerance = 50 * matrices.shape[1] ** 0.5 * np.finfo(q.dtype).eps
    largest = abs(matrices).max(1, keepdims=True)
    scale = np.where(largest > 0, largest, 1)
    assert not np.tril(r, -1).any()
    np.testing.assert_allclose(q @ (r / scale), matrices / scale, atol=tolerance, rtol=0)
    assert abs(q.swapaxes(1, 2) @ q - np.eye(q.shape[2])).max() < tolerance


@pytest.mark.parametrize("instructions", native.instruction_sets())
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("wide", "threads"), [(False, 1), (True, 3)])
def test_the_kernel_factorises_hard_matrices(instructions, shape, wide, threads):
    matrices = hard_matrices(*shape)
    matrices = matrices.swapaxes(1, 2).copy() if wide else matrices
    count, rows, columns = matrices.shape
    q, r = np.full((count, rows, shape[1]), np.nan), np.full((count, shape[1], columns), np.nan)
    native.householder_qr(matrices, q, r, threads, instructions)
    check_factors(matrices, q, r)
    for ours, lapacks in zip((q, r), np.linalg.qr(matrices[0]), strict=True):
        np.testing.assert_allclose(ours[0], lapacks, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_strided_stacks_keep_their_type(dtype):
    stack = np.random.default_rng(0).standard_normal((9, 5, 12)).astype(dtype)
    matrices = stack[::-2].swapaxes(1, 2)
    assert householder.suits(matrices)
    q, r = HOST.qr(matrices)
    assert q.dtype == r.dtype == dtype
    check_factors(matrices, q, r)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_what_is_not_finite_is_refused(value):
    with pytest.raises(NonFiniteError):
        HOST.qr(np.array([[[1.0, 2.0], [value, 3.0]]]))


def test_factors_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match="two factors"):
        native.householder_qr(np.ones((1, 3, 2)), np.ones((1, 3, 2)), np.ones((1, 2, 1)), 1)
