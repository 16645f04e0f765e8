from functools import reduce

import numpy as np
import pytest
from support.tensors import (
    ALL_KINDS,
    FLOATING,
    NUMERIC,
    assert_close,
    assert_holds,
    random_array,
    random_sizes,
    random_tensor,
    shuffled,
)

import tnsp_gpu as tn


@pytest.mark.parametrize("dtype", ALL_KINDS)
@pytest.mark.parametrize("shape", [(), (0,), (2, 1, 3)])
def test_zeros_and_ones(shape, dtype, device):
    names = "abc"[: len(shape)]
    sizes = dict(zip(names, shape, strict=True))
    assert_holds(tn.zeros(sizes, dtype=dtype, device=device), np.zeros(shape, dtype), names)
    ones = tn.ones(shape, dtype=dtype, device=device)
    assert_holds(ones, np.ones(shape, dtype), [None] * len(shape))
    assert ones.device == ("cpu" if dtype == "str" else device)


@pytest.mark.parametrize("dtype", [*NUMERIC, "bool"])
def test_identity_and_diagonal(dtype, device):
    unit = tn.identity((2, 3, 2, 3), list("abcd"), dtype=dtype, device=device)
    assert_holds(unit, np.eye(6, dtype=dtype).reshape(2, 3, 2, 3), "abcd")
    for size in (0, 1, 4):
        unit = tn.identity(size, dtype=dtype, device=device)
        assert_holds(unit, np.eye(size, dtype=dtype), (None, None))
        vector, array = random_tensor(np.random.default_rng(size), {"k": size}, dtype, device)
        assert_holds(tn.diagonal(vector, ("a", "b")), np.diag(array), "ab")
        assert tn.diagonal(vector).device == device


@pytest.mark.parametrize("dtype", FLOATING)
def test_random_follows_its_seed_and_distribution(dtype, device):
    values = tn.random(4000, dtype=dtype, device=device, seed=1).numpy()
    assert_holds(tn.random(4000, dtype=dtype, device="cpu", seed=1), values, [None])
    assert values.dtype == dtype
    assert not np.array_equal(tn.random(4000, dtype=dtype, device=device, seed=2).numpy(), values)
    normal = tn.random(4000, dtype=dtype, device=device, seed=1, distribution="normal").numpy()
    for part in (np.real, np.imag)[: 1 + np.iscomplexobj(values)]:
        assert 0 <= part(values).min() < 0.01 < 0.99 < part(values).max() <= 1
        assert (part(normal).mean(), part(normal).std()) == pytest.approx((0, 1), abs=0.06)


def test_direct_product_is_the_kronecker_product(device):
    rng = np.random.default_rng(0)
    arrays = [random_array(rng, shape) for shape in ((2, 3), (2, 3, 1, 4), (3, 2))]
    factors = [tn.Tensor(array, device=device) for array in arrays]
    result = tn.direct_product(factors[0].named("A"), factors[1], factors[2].named("C"))
    assert result.names == ("A.1", None, None, "C.1", "A.2", None, None, "C.2")
    expected = reduce(np.kron, [arrays[0], arrays[1].reshape(6, 4), arrays[2]])
    assert_close(result, expected.reshape(2, 2, 3, 3, 3, 1, 4, 2))


@pytest.mark.parametrize("dtype", ALL_KINDS)
def test_stack_and_concatenate_line_up_by_name(dtype, device):
    rng = np.random.default_rng(0)
    for _ in range(15):
        sizes = random_sizes(rng, "abcd"[: rng.integers(5)])
        (a, x), (b, y) = (random_tensor(rng, sizes, dtype, device) for _ in range(2))
        stacked = tn.stack([a, b.permute(shuffled(rng, sizes))], "n")
        assert_holds(stacked, np.stack([x, y]), ["n", *sizes])
        if sizes:
            b, y = random_tensor(rng, sizes | {a.names[-1]: 3}, dtype, device)
            joined = tn.concatenate([a, b.permute(shuffled(rng, sizes))], -1)
            assert_holds(joined, np.concatenate([x, y], -1), sizes)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda device: tn.zeros((2, -1), device=device), "negative"),
        (lambda device: tn.zeros({"a": 2}, "b", device=device), "either"),
        (lambda device: tn.random(2, dtype="integer", device=device), "floating"),
        (lambda device: tn.random(2, distribution="gauss", device=device), "gauss"),
        (lambda device: tn.identity((2, 2, 2), device=device), "even"),
        (lambda device: tn.diagonal(tn.ones((2, 2), device=device)), "one leg"),
        (lambda device: tn.direct_product(tn.ones({"a": 2}, device=device)), "a=2"),
        (lambda device: tn.stack([], "n"), "no tensors"),
    ],
)
def test_bad_arguments(work, message, device):
    with pytest.raises((ValueError, TypeError), match=message):
        work(device)
