import numpy as np
import pytest
from support.tensors import FLOATING, assert_close, random_array, with_spectrum

import tnsp_gpu as tn
from tnsp_gpu.tensor import gram_factor


def awkward_matrices(dtype):
    rng = np.random.default_rng(0)
    limits = np.finfo(dtype)
    graded = np.geomspace(1, float(limits.eps), 6)
    plain = random_array(rng, (40, 6), dtype)
    matrices = {
        "plain": plain,
        "ill-conditioned": with_spectrum(rng, (40, 6), graded, dtype),
        "rank 2": with_spectrum(rng, (40, 6), [1, 0.5], dtype),
        "equal columns": plain[:, [0, 1, 0, 1, 2, 2]],
        "graded columns": plain * graded,
        "zero columns": plain * [1, 0, 1, 0, 0, 1],
        "zero and equal columns": plain[:, [0, 1, 0, 1, 2, 2]] * [1, 0, 1, 0, 1, 1],
        "zero": plain * 0,
        "squares underflow": plain * float(limits.tiny) ** 0.6,
        "some squares underflow": plain * graded * float(limits.tiny) ** 0.4,
        "squares overflow": plain * float(limits.max) ** 0.6,
    }
    return {name: matrix.astype(dtype) for name, matrix in matrices.items()}


def assert_is_factor(factor, matrix):
    """Singular values would lose half their digits if only r† r were right to rounding."""
    scale = abs(matrix).max() or 1
    factor, matrix = factor / scale, matrix / scale
    assert_close(factor.conj().T @ factor, matrix.conj().T @ matrix, roundings=100)
    values, expected = (np.linalg.svd(m, compute_uv=False) for m in (factor, matrix))
    assert_close(values, expected, roundings=100)


@pytest.mark.parametrize("dtype", FLOATING)
def test_awkward_matrices_alone_and_in_batches(dtype, device):
    matrices = list(awkward_matrices(dtype).values())
    for chosen in [*([matrix] for matrix in matrices), matrices[:7], matrices]:
        tensor = tn.Tensor(np.stack(chosen), list("nab"), device=device)
        factors = gram_factor(tensor, "a", batch="n", bond="k")
        assert (factors.names, factors.dtype) == (("n", "k", "b"), dtype)
        for factor, matrix in zip(factors.numpy(), chosen, strict=True):
            assert_is_factor(factor, matrix)


@pytest.mark.parametrize("dtype", FLOATING)
def test_the_error_bound_holds_where_one_pass_just_suffices(dtype, device):
    rng, rounding = np.random.default_rng(0), float(np.finfo(dtype).eps)
    for power in (0.2, 0.25, 0.3, 0.35, 0.4):
        values = np.geomspace(1, rounding**power, 32)
        matrix = with_spectrum(rng, (200, 32), values, dtype)
        factor = gram_factor(tn.Tensor(matrix, device=device), 0).numpy()
        assert abs(np.linalg.svd(factor, compute_uv=False) - values).max() < 2 * rounding**0.75


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize("name", ["graded columns", "zero columns", "zero and equal columns"])
def test_each_column_is_accurate_relative_to_its_own_norm(name, dtype, device):
    matrix = awkward_matrices(dtype)[name]
    factor = gram_factor(tn.Tensor(matrix, device=device), 0).numpy()
    norms = np.linalg.norm(matrix, axis=0)
    assert not factor[:, norms == 0].any()
    kept = norms > 0
    assert_is_factor(factor[:, kept] / norms[kept], matrix[:, kept] / norms[kept])


@pytest.mark.parametrize(
    "shape", [(2, 3, 5), (2, 4, 4), (2, 4, 1), (2, 4, 0), (2, 0, 3), (0, 4, 2)]
)
def test_wide_square_and_empty_matrices(shape, device):
    stack = random_array(np.random.default_rng(0), shape)
    factors = gram_factor(tn.Tensor(stack, device=device), 1, batch=0).numpy()
    assert factors.shape == (shape[0], min(shape[1:]), shape[2])
    assert_close(factors.conj().mT @ factors, stack.conj().mT @ stack)
