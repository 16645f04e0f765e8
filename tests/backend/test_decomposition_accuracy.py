"""Hard matrices, on whichever device is under test."""

import numpy as np
import pytest
import scipy.linalg

from tnsp_gpu.backend import DecompositionError, NonFiniteError

DTYPES = ["float32", "float64", "complex64", "complex128"]


def draw(shape, dtype, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def adjoint(matrices):
    return matrices.swapaxes(-1, -2).conj()


def hard_stack(rows, columns, dtype):
    """Decaying, degenerate, low-rank, zero-padded and zero matrices."""
    rank = min(rows, columns)
    left, right = (np.linalg.qr(draw((side, rank), dtype, side))[0] for side in (rows, columns))
    spectra = [np.logspace(0, -20, rank), np.ones(rank), np.arange(rank) < 2]
    padded = np.zeros((rows, columns), dtype)
    padded[:3, :2] = draw((3, 2), dtype)
    full = [left * spectrum @ adjoint(right[::-1]) for spectrum in spectra]
    return np.array([*full, padded, 0 * padded], dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(12, 12), (64, 64), (90, 40), (33, 50)])
@pytest.mark.parametrize("scale", [1, 1e-20, 1e25])
def test_svd_of_hard_stacks(backend, dtype, shape, scale, caplog):
    matrices = hard_stack(*shape, dtype)
    u, s, vh = map(backend.to_host, backend.svd(backend.from_host(matrices * scale)))
    s, allowed = s / scale, 200 * np.finfo(dtype).eps
    np.testing.assert_allclose(s, np.linalg.svd(matrices, compute_uv=False), 0, allowed)
    np.testing.assert_allclose(u * s[:, None] @ vh, matrices, 0, allowed)
    for overlaps in (adjoint(u) @ u, vh @ adjoint(vh)):
        assert abs(overlaps - np.eye(min(shape))).max() < allowed
    assert "fell back" not in caplog.text


def test_cholesky_of_a_graded_matrix(backend, caplog):
    root = draw((3, 8, 20), complex) * np.logspace(-60, 60, 8)[:, None]
    matrices = root @ adjoint(root)
    lower = backend.to_host(backend.cholesky(backend.from_host(matrices)))
    np.testing.assert_allclose(lower, np.linalg.cholesky(matrices), 1e-10)
    assert "fell back" not in caplog.text


@pytest.mark.parametrize("bad", [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[0, 0], [0, 1]]])
def test_one_indefinite_matrix_fails_the_stack(backend, bad):
    with pytest.raises(DecompositionError, match="not positive definite"):
        backend.cholesky(backend.from_host(np.array([np.eye(2), bad, np.eye(2)])))


@pytest.mark.parametrize("routine", ["svd", "qr", "eigh", "eig", "cholesky", "expm"])
@pytest.mark.parametrize("value", [np.inf, complex(0, np.nan)])
def test_input_that_is_not_finite(backend, routine, value):
    matrices = np.tile(np.eye(3, dtype=complex), (2, 1, 1))
    matrices[1, 0, 2] = value
    with pytest.raises(NonFiniteError):
        getattr(backend, routine)(backend.from_host(matrices))


def test_expm_scales_each_matrix_by_itself(backend):
    generic = draw((2, 2), complex)
    far_from_normal = [[1, 1e8], [0, -1]]
    matrices = np.array([0 * generic, 1e-9 * generic, generic, 40 * generic, far_from_normal])
    matrices = np.append(matrices, [generic - 200 * np.eye(2)], axis=0)
    found = backend.to_host(backend.expm(backend.from_host(matrices)))
    np.testing.assert_allclose(found, scipy.linalg.expm(matrices), 1e-11)
