import numpy as np
import pytest
import scipy.linalg
from support.tensors import FLOATING, assert_close, random_array

from tnsp_gpu.backend import HOST, DecompositionError, NonFiniteError
from tnsp_gpu.backend.cpu import linalg
from tnsp_gpu.backend.cpu.threads import limit_threads


def fail(*args, **options):
    raise np.linalg.LinAlgError("did not converge")


def return_nan(matrices, full_matrices):
    return matrices * np.nan, matrices[:, 0].real * np.nan, matrices * np.nan


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize("first_driver", [fail, return_nan])
def test_svd_falls_back(monkeypatch, dtype, first_driver):
    matrices = random_array(np.random.default_rng(0), (3, 5, 4), dtype)
    before, expected = matrices.copy(), np.linalg.svd(matrices, compute_uv=False)
    monkeypatch.setattr(np.linalg, "svd", first_driver)
    u, s, vh = HOST.svd(matrices)
    assert (u.dtype, s.dtype, vh.dtype) == (dtype, expected.dtype, dtype)
    assert_close(s, expected)
    assert_close(u * s[:, None] @ vh, before)
    np.testing.assert_array_equal(matrices, before)


@pytest.mark.parametrize("dtype", FLOATING)
def test_eigh_falls_back_and_reads_the_lower_triangle(monkeypatch, dtype):
    matrices = random_array(np.random.default_rng(0), (3, 5, 5), dtype)
    matrices = matrices + matrices.conj().mT
    monkeypatch.setattr(np.linalg, "eigh", fail)
    values, vectors = HOST.eigh(np.tril(matrices))
    assert vectors.dtype == dtype
    assert_close(values, np.linalg.eigvalsh(matrices))
    assert_close(vectors * values[:, None] @ vectors.conj().mT, matrices)


@pytest.mark.parametrize("routine", ["svd", "eigh", "eig"])
def test_failure_of_every_driver_is_reported(monkeypatch, routine):
    monkeypatch.setattr(np.linalg, routine, fail)
    monkeypatch.setattr(scipy.linalg, routine, fail)
    with pytest.raises(DecompositionError, match="no LAPACK driver converged"):
        getattr(HOST, routine)(np.eye(3)[None])


@pytest.mark.parametrize("routine", ["svd", "qr", "eigh", "eig"])
def test_a_stack_shared_among_threads_keeps_its_order(monkeypatch, routine):
    monkeypatch.setattr(linalg, "_SHARED_WORK", 1)
    monkeypatch.setattr(linalg.jacobi, "suits", lambda _: False)
    matrices = random_array(np.random.default_rng(0), (7, 4, 4), "float64")
    matrices[:3] = matrices[:3] + matrices[:3].mT  # one thread's eigenvalues are all real
    with limit_threads(3):
        factors = getattr(HOST, routine)(matrices)
    for factor, expected in zip(factors, getattr(np.linalg, routine)(matrices), strict=True):
        assert_close(factor, expected)


def test_cholesky_and_solve():
    rng = np.random.default_rng(0)
    matrices, sides = random_array(rng, (2, 4, 4)), random_array(rng, (2, 4, 3))
    assert_close(matrices @ HOST.solve(matrices, sides), sides)
    positive = matrices @ matrices.conj().mT
    lower = HOST.cholesky(positive)
    assert_close(np.tril(lower) @ lower.conj().mT, positive)
    with pytest.raises(DecompositionError, match="not positive definite"):
        HOST.cholesky(-positive)
    with pytest.raises(DecompositionError, match="singular"):
        HOST.solve(0 * matrices, sides)
    with pytest.raises(NonFiniteError):
        HOST.solve(matrices, sides * np.nan)
    with pytest.raises(NonFiniteError):
        HOST.cholesky(positive * np.nan)
