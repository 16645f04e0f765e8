import numpy as np
import pytest
from support.tensors import hard_matrices

from tnsp_gpu.backend import HOST, NonFiniteError
from tnsp_gpu.backend.cpu import jacobi

native = pytest.importorskip("tnsp_gpu.backend.cpu._native")


def check_factors(matrices, u, s, vh):
    tolerance = 100 * np.finfo(s.dtype).eps
    expected = np.linalg.svd(matrices, compute_uv=False)
    scale = np.where(expected[:, :1] > 0, expected[:, :1], 1)
    assert (np.diff(s) <= 0).all()
    np.testing.assert_allclose(s / scale, expected / scale, atol=tolerance, rtol=0)
    rebuilt = u * (s / scale)[:, None] @ vh
    np.testing.assert_allclose(rebuilt, matrices / scale[:, None], atol=tolerance, rtol=0)
    for gram in (u.swapaxes(1, 2) @ u, vh @ vh.swapaxes(1, 2)):
        assert abs(gram - np.eye(s.shape[1])).max() < tolerance


@pytest.mark.parametrize("instructions", native.instruction_sets())
@pytest.mark.parametrize("shape", [(1, 1), (5, 1), (2, 2), (7, 3), (16, 16), (40, 21), (32, 32)])
@pytest.mark.parametrize("threads", [1, 3])
def test_the_kernel_agrees_with_lapack(instructions, shape, threads):
    matrices = hard_matrices(*shape)
    u, s, vh = np.empty_like(matrices), np.empty((11, shape[1])), np.empty((11, shape[1], shape[1]))
    assert native.jacobi_svd(matrices, u, s, vh, threads, instructions)
    check_factors(matrices, u, s, vh)


def test_a_result_does_not_depend_on_the_other_matrices():
    matrices = hard_matrices(9, 6)
    for together, apart in zip(HOST.svd(matrices), HOST.svd(matrices[[9, 9]]), strict=True):
        np.testing.assert_array_equal(together[9], apart[0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_wide_and_strided_stacks_keep_their_type(dtype):
    matrices = (
        np.random.default_rng(0).standard_normal((9, 12, 5)).astype(dtype)[::-2].swapaxes(1, 2)
    )
    assert jacobi.suits(matrices)
    factors = HOST.svd(matrices)
    assert {factor.dtype for factor in factors} == {np.dtype(dtype)}
    check_factors(matrices, *factors)


def test_lapack_takes_over_if_the_kernel_does_not_converge(monkeypatch):
    monkeypatch.setattr(native, "jacobi_svd", lambda *_: False)
    matrices = hard_matrices(6, 4)
    check_factors(matrices, *HOST.svd(matrices))


def test_bad_input_is_refused():
    with pytest.raises(NonFiniteError):
        HOST.svd(np.full((8, 3, 3), np.nan))
    good = [np.ones((2, 3, 2)), np.ones((2, 3, 2)), np.ones((2, 2)), np.ones((2, 2, 2))]
    for position, array in enumerate(good):
        for bad in (array[:1], array.astype(np.float32), array.ravel()):
            with pytest.raises(ValueError, match="float64 stack"):
                native.jacobi_svd(*good[:position], bad, *good[position + 1 :], 1)
