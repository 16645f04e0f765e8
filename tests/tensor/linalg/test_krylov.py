import numpy as np
import pytest
from support.tensors import FLOATING, assert_close, assert_holds, random_array

import tnsp_gpu as tn
from tnsp_gpu.tensor.linalg.krylov import improve_lowest

SOLVERS = [tn.lanczos, tn.arnoldi]


def solve(solver, matrix, start, device, **options):
    operator = tn.Tensor(matrix, ("out", "x"), device=device)
    vector = tn.Tensor(start, "x", device=device)
    result = solver(lambda v: tn.contract(operator, v).rename({"out": "x"}), vector, **options)
    assert_holds(vector, np.asarray(start), "x")
    return result


def assert_eigenpairs(result, matrix):
    assert result.converged
    for value, tensor in zip(result.values, result.vectors, strict=True):
        vector = tensor.numpy()
        tolerance = 10 * float(np.finfo(vector.dtype).eps) ** 0.75
        assert np.linalg.norm(vector) == pytest.approx(1, abs=tolerance)
        assert abs(matrix @ vector - value * vector).max() <= tolerance * np.linalg.norm(matrix, 2)


def hermitian(rng, size, dtype="complex128"):
    matrix = random_array(rng, (size, size), dtype)
    return matrix + matrix.conj().T


def best(values, which, count):
    keys = {"smallest": values.real, "largest": -values.real, "magnitude": -abs(values)}
    return values[np.argsort(keys[which])[:count]]


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize("which", ["smallest", "largest", "magnitude"])
def test_lanczos_with_restarts(which, dtype, device):
    rng = np.random.default_rng(0)
    matrix, start = hermitian(rng, 50, dtype), random_array(rng, 50, dtype)
    result = solve(tn.lanczos, matrix, start, device, which=which, count=2, basis_size=10)
    assert result.applications > 10
    assert result.vector.dtype == dtype
    np.testing.assert_allclose(result.values, best(np.linalg.eigvalsh(matrix), which, 2), 1e-5)
    assert_eigenpairs(result, matrix)


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize("which", ["smallest", "largest", "magnitude"])
def test_arnoldi_with_restarts(which, dtype, device):
    rng = np.random.default_rng(1)
    matrix, start = random_array(rng, (40, 40), dtype), random_array(rng, 40, dtype)
    result = solve(tn.arnoldi, matrix, start, device, which=which, count=2, basis_size=18)
    expected = best(np.linalg.eigvals(matrix), which, 2)
    assert result.applications > 18
    np.testing.assert_allclose(np.abs(result.values), abs(expected), rtol=1e-4)
    assert_eigenpairs(result, matrix)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_arnoldi_reports_true_residuals_for_nearly_parallel_eigenvectors(dtype, device):
    matrix = np.diag(np.linspace(1, 0.9, 60)) + np.eye(60, k=1)
    start = random_array(np.random.default_rng(0), 60, dtype)
    options = {"count": 3, "basis_size": 15, "max_applications": 80, "warn": False}
    result = solve(tn.arnoldi, matrix, start, device, **options)
    vectors = np.stack([vector.numpy() for vector in result.vectors], 1)
    residual = np.linalg.norm(matrix @ vectors - vectors * result.values, axis=0).max()
    assert result.residual / 2 < residual / np.linalg.norm(matrix, 2) < 2 * result.residual


def test_a_real_map_sees_only_real_tensors_with_the_legs_of_the_start(device):
    matrix = np.random.default_rng(0).random((12, 12))
    operator = tn.Tensor(matrix.reshape(3, 4, 3, 4), list("ABab"), device=device)

    def apply(vector):
        assert (vector.names, vector.dtype) == (("a", "b"), np.float64)
        return tn.contract(operator, vector, output=("B", "A")).rename({"A": "a", "B": "b"})

    value, vector = tn.arnoldi(apply, tn.ones({"a": 3, "b": 4}, dtype="int32", device=device))
    assert value == pytest.approx(abs(np.linalg.eigvals(matrix)).max())
    assert vector.dtype == np.float64
    assert_close(matrix @ vector.numpy().ravel(), value.real * vector.numpy().ravel(), 1e5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", FLOATING)
def test_an_exact_start(solver, dtype, device):
    matrix = hermitian(np.random.default_rng(0), 30, dtype)
    values, vectors = np.linalg.eigh(matrix)
    result = solve(solver, matrix, vectors[:, 0], device, which="smallest")
    assert result.applications == 1
    assert_eigenpairs(result, matrix)
    more = solve(solver, matrix, vectors[:, 0], device, which="smallest", count=2)
    np.testing.assert_allclose(more.values, values[:2], rtol=1e-4)

    shifted = matrix - values[0] * np.eye(30, dtype=dtype)
    result = solve(solver, shifted, vectors[:, 0], device, which="smallest")
    assert abs(result.value) < 1e-4
    assert_eigenpairs(result, shifted)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("factor", [0, 1, -2])
@pytest.mark.parametrize(("size", "count"), [(1, 1), (2, 2), (9, 1), (9, 3)])
def test_multiples_of_the_identity(solver, factor, size, count, device):
    start = random_array(np.random.default_rng(0), size)
    result = solve(solver, factor * np.eye(size), start, device, count=count)
    assert result.values == pytest.approx([factor] * count)
    vectors = np.stack([vector.numpy() for vector in result.vectors])
    assert np.linalg.matrix_rank(vectors, 1e-6) == count


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("size", [1, 2, 3, 30])
def test_a_real_start_with_a_complex_map(solver, size, device):
    matrix = hermitian(np.random.default_rng(size), size)
    result = solve(solver, matrix, np.ones(size), device, which="smallest")
    assert result.value == pytest.approx(np.linalg.eigvalsh(matrix)[0])
    assert_eigenpairs(result, matrix)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_a_degenerate_level_at_any_scale(solver, scale, device):
    matrix = scale * np.diag(np.repeat([-3.0, 1, 2], 8))
    result = solve(solver, matrix, random_array(np.random.default_rng(0), 24), device)
    assert result.value / scale == pytest.approx(-3)
    assert_eigenpairs(result, matrix)


@pytest.mark.parametrize("solver", SOLVERS)
def test_stopping_short_is_reported(solver, device):
    matrix, start = hermitian(np.random.default_rng(0), 40), np.ones(40)
    with pytest.warns(tn.ConvergenceWarning, match="after 5 applications"):
        result = solve(solver, matrix, start, device, max_applications=5)
    assert not result.converged
    assert not solve(solver, matrix, start, device, max_applications=5, warn=False).converged
    assert solve(solver, matrix, start, device, max_applications=5, tolerance=0.9).converged


@pytest.mark.parametrize(
    ("matrix", "start", "options", "message"),
    [
        (np.eye(2), [0.0, 0.0], {}, "norm 0"),
        (np.eye(2), [1.0, np.nan], {}, "norm nan"),
        (np.eye(2), [1.0, 0.0], {"count": 3}, "count"),
        (np.eye(2), [1.0, 0.0], {"which": "lowest"}, "lowest"),
        (np.diag([np.nan, 1]), [1.0, 1.0], {}, "NaN"),
        (np.array([[1.0, 5], [0, 2]]), [1.0, 1.0], {}, "Hermitian"),
        (1j * np.eye(2), [1.0, 1.0], {}, "Hermitian"),
    ],
)
def test_bad_input(matrix, start, options, message, device):
    with pytest.raises(ValueError, match=message):
        solve(tn.lanczos, matrix, start, device, **options)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("size", [50, 3000])
def test_a_few_steps_improve_a_vector_beyond_single_precision(size, dtype, device):
    levels = tn.Tensor(np.linspace(1, 2, size) * (np.arange(size) > 0), "i", device=device)
    noise = tn.random({"i": size}, dtype=dtype, device=device, seed=0)
    start = tn.Tensor(np.eye(size, 1)[:, 0], "i", device=device) + noise * 1e-7
    lowest = improve_lowest(
        lambda kind: lambda vector: vector * levels.astype(kind),
        start / start.norm(),
        reduction=1e-5,
        residual=0.0,
        steps=24,
    )
    assert lowest.dtype == dtype
    assert lowest.norm() == pytest.approx(1, abs=1e-14)
    assert (lowest * levels).norm() < 2e-5 * (start * levels).norm()
