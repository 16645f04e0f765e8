import numpy as np
import pytest
from support.tensors import FLOATING, assert_close, random_array, with_spectrum

import tnsp_gpu as tn


def missed_share(result, tensor):
    u, s, v = result
    error = tn.contract(u * s, v, output=tensor.names).numpy() - tensor.numpy()
    return (abs(error) ** 2).sum((-2, -1)) / (abs(tensor.numpy()) ** 2).sum((-2, -1))


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize("shape", [(60, 45), (45, 60), (12, 9)])
def test_a_decaying_spectrum_is_found(shape, dtype, device):
    rng = np.random.default_rng(0)
    values = np.outer([1, 1e-12], 0.5 ** np.arange(min(shape)))
    stack = np.stack([with_spectrum(rng, shape, row, dtype) for row in values])
    tensor = tn.Tensor(stack, ("batch", "k", "row"), device=device)
    result = tn.randomized_svd(tensor, "k", batch="batch", max_dim=5, bond="value")
    assert result.u.names == ("batch", "k", "value")
    assert result.u.dtype == result.v.dtype == dtype
    np.testing.assert_allclose(result.s.numpy(), values[:, :5], rtol=1e-4)
    np.testing.assert_allclose(missed_share(result, tensor), 0.25**5, rtol=1e-2)
    np.testing.assert_allclose(result.discarded.numpy(), 0.25**5, rtol=1e-2)


def test_discarded_is_honest_on_a_flat_spectrum_and_iterations_help(device):
    tensor = tn.Tensor(random_array(np.random.default_rng(0), (50, 60)), list("ab"), device=device)
    shares = []
    for oversampling, iterations in [(0, 0), (8, 0), (8, 3)]:
        result = tn.randomized_svd(
            tensor, "a", max_dim=4, oversampling=oversampling, iterations=iterations
        )
        assert result.discarded == pytest.approx(missed_share(result, tensor))
        shares.append(result.discarded)
    assert shares[0] > shares[1] > shares[2]


def test_low_rank_and_zero_matrices(device):
    matrix = with_spectrum(np.random.default_rng(0), (50, 60), [3, 2, 2])
    tensor = tn.Tensor(matrix, device=device)
    result = tn.randomized_svd(tensor, 0, max_dim=8, cutoff=1e-10)
    assert_close(result.s, [3, 2, 2])
    assert 0 <= result.discarded < 1e-14
    assert_close(tn.randomized_svd(tensor, 0, max_dim=2, multiplets="drop").s, [3])
    assert tn.randomized_svd(0 * tensor, 0, max_dim=2).discarded == 0


def test_the_seed_decides_the_result(device):
    tensor = tn.random((40, 40), device=device, seed=0)
    first, again, other = (tn.randomized_svd(tensor, 0, max_dim=3, seed=n).s for n in (1, 1, 2))
    assert first.allclose(again, rtol=1e-13)
    assert not first.allclose(other, rtol=1e-13)
