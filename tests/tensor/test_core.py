import operator

import numpy as np
import pytest
from support.tensors import (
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


def spread(array, names, onto):
    """The array with one axis for each name in `onto`."""
    array = array.transpose([names.index(name) for name in onto if name in names])
    return array[(*(slice(None) if name in names else None for name in onto), ...)]


def random_pairs(dtype, device):
    """Two tensors with some legs in common, all names, and both arrays lined up with those."""
    rng = np.random.default_rng(2)
    for _ in range(30):
        sizes = random_sizes(rng, "abcd")
        (a, x), (b, y) = (
            random_tensor(rng, dict(shuffled(rng, sizes.items())[:rank]), dtype, device)
            for rank in rng.integers(5, size=2)
        )
        names = tuple(dict.fromkeys(a.names + b.names))
        yield a, b, names, spread(x, a.names, names), spread(y, b.names, names)
        assert_holds(a, x, a.names)
        assert_holds(b, y, b.names)


@pytest.mark.parametrize("dtype", NUMERIC)
def test_arithmetic_lines_up_by_name(dtype, device):
    for a, b, names, x, y in random_pairs(dtype, device):
        for combine in (operator.add, operator.sub, operator.mul, lambda p, q: p / (q + 9)):
            result, expected = combine(a, b), combine(x, y)
            assert (result.names, result.dtype) == (names, expected.dtype)
            assert_close(result, expected)
        assert_close((a + b).scale(b, a, b), (x + y) * y * x * y)


@pytest.mark.parametrize("dtype", ["int32", "float32", "float64"])
def test_comparisons_and_masks(dtype, device):
    for a, b, names, x, y in random_pairs(dtype, device):
        for compare in (operator.lt, operator.le, operator.gt, operator.ge):
            assert_holds(compare(a, b), compare(x, y), names)
        assert_holds((a > 0) & ~(b > 1), (x > 0) & ~(y > 1), names)
        assert_holds((a > 0) | (b > 1), (x > 0) | (y > 1), names)
        assert_holds(a.maximum(b), np.maximum(x, y), names)
        assert_holds(a.where(b > 0), np.where(y > 0, x, 0), names)
        assert_holds(a.where(a > 0, b), np.where(x > 0, x, y), names)


@pytest.mark.parametrize("dtype", NUMERIC)
def test_element_by_element(dtype, device):
    rng = np.random.default_rng(3)
    for _ in range(15):
        t, x = random_tensor(rng, random_sizes(rng, "abc"[: rng.integers(4)]), dtype, device)
        for result, expected in [
            (t.conj(), x.conj()),
            (t.real, x.real),
            (t.imag, x.imag),
            (-t, -x),
            (abs(t), abs(x)),
            (t.exp(), np.exp(x)),
            ((t + 9).sqrt(), np.sqrt(x + 9)),
            ((t + 9).log(), np.log(x + 9)),
            ((t + 9).reciprocal(), 1 / (x + 9)),
            (1 - t * 2, 1 - x * 2),
            (2 / (9 + t), 2 / (9 + x)),
            (t**2, x**2),
            (1.5**t, 1.5**x),
            (1j * t, 1j * x),
        ]:
            assert (result.names, result.dtype) == (t.names, expected.dtype)
            assert_close(result, expected)


@pytest.mark.parametrize("dtype", NUMERIC)
def test_reductions(dtype, device):
    rng = np.random.default_rng(4)
    for _ in range(40):
        t, x = random_tensor(rng, random_sizes(rng, "abcde"[: rng.integers(6)]), dtype, device)
        axes = tuple(shuffled(rng, range(t.ndim))[: rng.integers(t.ndim + 1)])
        assert t.sum(axes).names == tuple(np.delete(t.names, axes))
        assert_close(t.sum(axes), x.sum(axes), scale=10)
        assert_close(t.norm(axes), np.sqrt((abs(x) ** 2).sum(axes)))
        assert t.sum() == pytest.approx(x.sum(), abs=1e-4)
        assert t.norm() == pytest.approx(np.linalg.norm(x.ravel()), rel=1e-5)
        if x.size:
            ordered = abs(x) if x.dtype.kind == "c" else x
            assert_close(t.max(axes), ordered.max(axes))
            assert_close(t.min(axes), ordered.min(axes))
            assert (t.min(), t.max()) == pytest.approx((ordered.min(), ordered.max()))


@pytest.mark.parametrize("dtype", FLOATING)
def test_the_norm_neither_overflows_nor_underflows(dtype, device):
    limits = np.finfo(dtype)
    scales = np.array([limits.tiny * 8, 1, 0, limits.max / 8])
    tensor = tn.Tensor(np.outer(scales, [3, -4]), ("scale", "x"), dtype=dtype, device=device)
    np.testing.assert_allclose(tensor.norm("x").numpy(), 5 * scales, rtol=1e-6)
    assert tensor.select({"scale": 0, "x": 0}).norm() / scales[0] == pytest.approx(3)
    assert tn.Tensor([1, np.inf], dtype=dtype, device=device).norm() == np.inf
    assert np.isnan(tn.Tensor([1, np.nan], dtype=dtype, device=device).norm())


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("step", [1, -1])
def test_the_norm_of_a_long_tensor_keeps_its_digits(step, dtype, device):
    length = 2_000_003
    tensor = 0.1 * tn.ones({"n": 2, "x": length}, dtype=dtype, device=device)
    norms = tensor.select({"x": slice(None, None, step)}).norm("x")
    np.testing.assert_allclose(norms.numpy(), 0.1 * length**0.5, rtol=1e-4)


def test_reciprocal_drops_what_is_small_relative_to_its_row(device):
    weights = tn.Tensor([[2, 1e-9, 0], [4e-30, 1e-30, 1e-50]], ("bond", "k"), device=device)
    np.testing.assert_allclose(
        weights.reciprocal(1e-6, "k").numpy(), [[0.5, 0, 0], [2.5e29, 1e30, 0]]
    )
    np.testing.assert_allclose(weights.reciprocal().numpy(), [[0.5, 1e9, 0], [0, 0, 0]])


def test_scale_takes_many_small_factors_and_many_legs(device):
    rng = np.random.default_rng(5)
    t, x = random_tensor(rng, dict.fromkeys("abcd", 4), "complex64", device)
    factors, arrays = zip(
        *(random_tensor(rng, {leg: 4}, "float32", device) for leg in "dbca"), strict=True
    )
    expected = np.einsum("abcd,d,b,c,a->abcd", x, *arrays)
    assert_close(t.scale(*factors), expected)
    host = t.to("cpu").expand(*(f"edge{n}" for n in range(40)))
    assert_close(host.scale(*(f.to("cpu") for f in factors)).squeeze(), expected)


def test_unnamed_legs_pair_up_in_order(device):
    x, y = (random_array(np.random.default_rng(0), s) for s in ((2, 3, 4), (3, 2, 4)))
    a, b = tn.Tensor(x, (None, "k", None), device=device), tn.Tensor(y, ("k", None, None))
    assert_close(a - b.to(device), x - y.transpose(1, 0, 2))


def test_allclose_is_relative_and_by_name(device):
    t, _ = random_tensor(np.random.default_rng(0), {"a": 3, "b": 3}, "complex128", device)
    assert t.allclose(t.permute("b", "a") * (1 + 1e-12))
    assert not t.allclose(t.rename({"a": "b", "b": "a"}))
    assert not (t * 1e-30).allclose(t * 2e-30)
    assert (t * 1e-30).allclose(t * 2e-30, atol=1e-20)
    assert (t.real > 0).allclose(t.permute("b", "a").real > 0)


def test_complex_numbers_have_no_order(device):
    real = tn.ones(2, device=device)
    for work in (lambda: real * 1j < 1, lambda: real.maximum(1j), lambda: (real > 0) < 1j):
        with pytest.raises(tn.DTypeError, match="no order"):
            work()


@pytest.mark.parametrize("dtype", NUMERIC)
def test_trace_and_matrix_product(dtype, device):
    rng = np.random.default_rng(6)
    for _ in range(15):
        i, j, k = random_sizes(rng, "ijk").values()
        t, x = random_tensor(rng, {"a": i, "b": j, "c": k, "d": i, "e": j}, dtype, device)
        assert_close(t.trace({"d": "a"}), np.einsum("abcae->bce", x), scale=10)
        twice = t.trace([(0, 3), ("b", "e")])
        assert (twice.names, twice.dtype) == (("c",), dtype)
        assert_close(twice, np.einsum("abcab->c", x), scale=10)
        other, y = random_tensor(rng, {"a": j, "e": k}, dtype, device)
        assert (t @ other).names == tuple("abcde")
        assert_close(t @ other, np.tensordot(x, y, 1))


def test_minimum_lines_legs_up_by_name(device):
    a, b = np.array([[1.0, 5, 3], [4, 0, 6]]), np.array([2.0, 4])
    tensor = tn.Tensor(a, ("x", "y"), device=device)
    found = tensor.minimum(tn.Tensor(b, "x", device=device))
    assert_holds(found, np.minimum(a, b[:, None]), "xy")
    with pytest.raises(tn.DTypeError, match="no order"):
        tensor.minimum(1j)
