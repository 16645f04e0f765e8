import numpy as np
import pytest
import scipy.linalg
from support.tensors import (
    FLOATING,
    assert_close,
    random_array,
    random_sizes,
    random_tensor,
    with_spectrum,
)

import tnsp_gpu as tn
from tnsp_gpu.tensor.linalg.functions import solve_shifted


@pytest.mark.parametrize("dtype", ["int32", *FLOATING])
@pytest.mark.parametrize(
    ("function", "reference", "shift"),
    [(tn.expm, scipy.linalg.expm, 0), (tn.inv, np.linalg.inv, 20)],
)
def test_matrix_functions_keep_the_legs(function, reference, shift, dtype, device):
    rng = np.random.default_rng(1)
    for _ in range(25):
        n, a, b = random_sizes(rng, "nab").values()
        tensor, array = random_tensor(rng, {"B": b, "a": a, "n": n, "A": a, "b": b}, dtype, device)
        tensor += shift * tn.identity({"a": a, "b": b, "A": a, "B": b}, dtype=dtype, device=device)
        stack = array.transpose(2, 1, 4, 3, 0).reshape(n, a * b, a * b) + shift * np.eye(a * b)
        result = function(tensor, ["a", "b"], columns=["A", "B"], batch="n")
        assert result.names == tensor.names
        assert result.dtype == (dtype if dtype in FLOATING else "float64")
        expected = reference(stack) if stack.size else stack
        assert_close(result.numpy(*"nabAB").reshape(stack.shape), expected, roundings=2000)


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize("matrix", [np.zeros((2, 2)), np.arange(1, 10).reshape(3, 3) / 10])
def test_a_singular_matrix_has_no_inverse(matrix, dtype, device):
    with pytest.raises(tn.DecompositionError, match=r"inv of \(a=.*singular"):
        tn.inv(tn.Tensor(matrix, ("a", "b"), dtype=dtype, device=device), "a")


def test_badly_scaled_rows_are_not_singular(device):
    inverse = tn.inv(tn.Tensor([[1, 2], [3e-30, 4e-30]], device=device), 0)
    np.testing.assert_allclose(inverse.numpy(), [[-2, 1e30], [1.5, -0.5e30]])


def test_a_cutoff_gives_the_pseudo_inverse(device):
    matrix = with_spectrum(np.random.default_rng(0), (5, 5), [3e-9, 1e-9, 1e-18])
    inverse = tn.inv(tn.Tensor(matrix, device=device), 0, cutoff=1e-6)
    assert_close(inverse, scipy.linalg.pinv(matrix, rtol=1e-6))


def test_a_shifted_system_is_solved_and_left_unchanged(device):
    array = random_array(np.random.default_rng(0), (6, 7), "complex128")
    matrix = tn.Tensor(array[:, :6].T.copy(), ("column", "row"), device=device)
    solution = solve_shifted(matrix, tn.Tensor(array[:, 6], "row", device=device), 0.5)
    expected = np.linalg.solve(array[:, :6] + 0.5 * np.eye(6), array[:, 6])
    np.testing.assert_allclose(solution.numpy(), expected, atol=1e-12)
    np.testing.assert_array_equal(matrix.numpy("row", "column"), array[:, :6])
