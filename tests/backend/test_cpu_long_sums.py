"""Equal terms are the worst case of a running sum, since its rounding errors do not cancel."""

import numpy as np
import pytest

import tnsp_gpu as tn

TENTH = float(np.float32(0.1))
LONG = 2**20 + 3


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("summed", [{"k": LONG}, {"i": 5, "j": 2099, "k": 100}], ids=str)
@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (3, 1), (3, 2)])
def test_a_long_contraction_keeps_single_precision(rows, columns, summed, order, dtype):
    left, right = (
        tn.Tensor(np.full((size, *summed.values()), 0.1, dtype, order), (leg, *summed))
        for leg, size in (("r", rows), ("c", columns))
    )
    product, terms = tn.contract(left, right), left.size // rows
    assert (product.dtype, product.shape) == (dtype, (rows, columns))
    np.testing.assert_allclose(product.numpy(), terms * TENTH**2, rtol=1e-5)
    np.testing.assert_allclose(left.sum(list(summed)).numpy(), terms * TENTH, rtol=1e-6)
    assert left.sum(list(summed)).dtype == dtype


def test_inner_sum_and_trace_of_many_terms():
    repeated = np.broadcast_to(np.float32(0.1), (LONG, LONG, 2))
    trace = tn.Tensor(repeated, ("a", "b", "c")).trace({"a": "b"})
    np.testing.assert_allclose(trace.numpy(), LONG * TENTH, rtol=1e-6)
    vector = tn.Tensor(np.full(2**23, 0.1, "float32"), "k")
    assert tn.inner(vector, vector) == pytest.approx(2**23 * TENTH**2, rel=2e-6)
    assert vector.sum() == pytest.approx(2**23 * TENTH, rel=2e-6)


@pytest.mark.parametrize("sizes", [(1, 70_001, 1), (7, 11, 1000), (300, 300, 2), (3, 5, 2048)])
def test_runs_take_each_term_once(sizes):
    """Small whole numbers add up exactly."""
    generator = np.random.default_rng(0)
    a, b = (generator.integers(-3, 4, (2, size, *sizes)) for size in (3, 2))
    left = tn.Tensor(a, ("n", "r", "i", "j", "k"), dtype="float32")
    right = tn.Tensor(b, ("n", "c", "i", "j", "k"), dtype="float32").permute(4, 1, 2, 0, 3).copy()
    expected = np.einsum("nrijk,ncijk->cnr", a, b)
    np.testing.assert_array_equal(tn.contract(left, right, output=("c", "n", "r")), expected)
    vector = right.select({"c": 1})
    np.testing.assert_array_equal(tn.contract(left, vector, output=("n", "r")), expected[1])
