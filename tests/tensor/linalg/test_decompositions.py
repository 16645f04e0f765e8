import pickle
from math import prod

import numpy as np
import pytest
import scipy.linalg
from support.tensors import (
    FLOATING,
    NUMERIC,
    assert_close,
    assert_holds,
    random_array,
    random_sizes,
    random_tensor,
    shuffled,
    with_spectrum,
)

import tnsp_gpu as tn
from tnsp_gpu.tensor import gram_factor


def as_stack(tensor, *groups):
    """The array with one axis for each group of legs."""
    shape = [prod(tensor.dim(leg) for leg in group) for group in groups]
    return tensor.numpy(*groups).reshape(shape)


def divisions(dtype, device):
    """A tensor, its batch, row and column legs, and the matrices that they make."""
    rng = np.random.default_rng(7)
    for _ in range(40):
        sizes = random_sizes(rng, "abcde"[: rng.integers(6)])
        tensor, array = random_tensor(rng, sizes, dtype, device)
        roles = {leg: rng.choice(list("brrcc")) for leg in sizes}
        batch, rows, columns = ([leg for leg in sizes if roles[leg] == role] for role in "brc")
        groups = (shuffled(rng, batch), shuffled(rng, rows), columns)
        yield tensor, *groups, as_stack(tn.Tensor(array, sizes), *groups)
        assert_holds(tensor, array, sizes)


def assert_orthonormal_columns(stack):
    count, _, width = stack.shape
    assert_close(stack.conj().mT @ stack, np.broadcast_to(np.eye(width), (count, width, width)))


@pytest.mark.parametrize("dtype", NUMERIC)
def test_svd(dtype, device):
    floating = np.dtype(dtype if dtype in FLOATING else "float64")
    for tensor, batch, rows, columns, stack in divisions(dtype, device):
        u, s, v = result = tn.svd(tensor, rows, bond="k", batch=batch)
        assert (u.names, v.names) == ((*batch, *rows, "k"), (*batch, "k", *columns))
        assert (u.dtype, s.dtype, v.dtype) == (floating, np.finfo(floating).dtype, floating)
        values = np.linalg.svd(stack, compute_uv=False)
        assert_close(as_stack(s, batch, ["k"]), values)
        assert_orthonormal_columns(as_stack(u, batch, rows, ["k"]))
        assert_orthonormal_columns(as_stack(v, batch, columns, ["k"]))
        assert_close(tn.contract(u * s, v, output=tensor.names), tensor.numpy())
        assert (result.discarded.sum() if batch else result.discarded) == 0

        cut = tn.svd(tensor, rows, bond="k", batch=batch, max_dim=1)
        assert_close(as_stack(cut.s, batch, ["k"]), values[:, :1])
        shares = (values[:, 1:] ** 2).sum(1) / np.maximum((values**2).sum(1), 1e-30)
        discarded = as_stack(cut.discarded, batch) if batch else [cut.discarded]
        np.testing.assert_allclose(discarded, shares, atol=1e-5)


@pytest.mark.parametrize("dtype", ["int32", *FLOATING])
@pytest.mark.parametrize("factorise", [tn.qr, tn.lq])
def test_qr_and_lq(factorise, dtype, device):
    for tensor, batch, rows, columns, stack in divisions(dtype, device):
        left, right = factorise(tensor, rows, bond="k", batch=batch)
        assert (left.names, right.names) == ((*batch, *rows, "k"), (*batch, "k", *columns))
        assert left.dtype == right.dtype == (dtype if dtype in FLOATING else "float64")
        assert left.dim("k") == min(stack.shape[1:])
        first, second = as_stack(left, batch, rows, ["k"]), as_stack(right, batch, ["k"], columns)
        assert_close(first @ second, stack)
        isometry, triangle = (first, second) if factorise is tn.qr else (second.mT, first.mT)
        assert_orthonormal_columns(isometry)
        assert not np.tril(triangle, -1).any()
        assert_close(triangle.diagonal(0, 1, 2), abs(triangle.diagonal(0, 1, 2)))


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize("hermitian", [True, False])
def test_eigh_and_eig(hermitian, dtype, device):
    rng = np.random.default_rng(8)
    for count, a, b in [(1, 1, 1), (3, 2, 3), (2, 4, 1), (0, 2, 2), (2, 0, 3)]:
        stack = random_array(rng, (count, a * b, a * b), dtype)
        stack = stack + stack.conj().mT if hermitian else stack
        tensor = tn.Tensor(stack.reshape(count, a, b, a, b), list("nabAB"), device=device)
        solve = tn.eigh if hermitian else tn.eig
        mixed = tensor.permute(list("BanAb"))
        w, v = solve(mixed, ["a", "b"], columns=["A", "B"], batch="n", bond="k")
        assert (w.names, v.names) == (("n", "k"), ("n", "a", "b", "k"))
        assert w.dtype == (np.finfo(dtype).dtype if hermitian else np.result_type(dtype, 1j))
        values, vectors = w.numpy(), as_stack(v, "n", list("ab"), "k")
        assert_close(stack @ vectors, vectors * values[:, None])
        assert_close(np.linalg.norm(vectors, axis=1), np.ones(values.shape))
        magnitudes = -np.sort(-abs(np.linalg.eigvals(stack)))
        if hermitian:
            assert_close(values, np.linalg.eigvalsh(stack))
        else:
            assert_close(abs(values), magnitudes)

        w, v = solve(tensor, ["a", "b"], batch="n", bond="k", max_dim=2)
        values, vectors = w.numpy(), as_stack(v, "n", list("ab"), "k")
        assert_close(abs(values), magnitudes[:, :2])
        assert_close(stack @ vectors, vectors * values[:, None])


@pytest.mark.parametrize("scale", [1, 1e-310])
def test_eigh_refuses_what_is_not_hermitian(scale, device):
    tensor = tn.Tensor(scale * np.array([[1, 2], [3, 4]]), ("a", "b"), device=device)
    with pytest.raises(ValueError, match=r"Hermitian.*a=2.*b=2"):
        tn.eigh(tensor, "a")


def test_rows_by_owner_or_position_and_unnamed_legs(device):
    array = random_array(np.random.default_rng(0), (2, 3, 4, 5))
    tensor = tn.Tensor(array, ("A.x", None, "A.y", "A.n"), device=device)
    u, s, v = tn.svd(tensor, "A", batch="A.n")
    assert (u.names, v.names) == (("A.n", "A.x", "A.y", "bond"), ("A.n", "bond", None))
    assert_close(
        s.select({"A.n": 1}), scipy.linalg.svdvals(array[..., 1].swapaxes(1, 2).reshape(8, 3))
    )
    u, s, v = tn.svd(tn.Tensor(array, device=device), [0, 1])
    assert_close(tn.contract(u * s, v), array)


def test_discarded_survives_pickling_and_writing_to_the_values():
    matrix = with_spectrum(np.random.default_rng(0), (4, 5), [4, 3])
    result = tn.svd(tn.Tensor(matrix, device="cpu"), 0, max_dim=1)
    result.s.data[:] = 1
    assert pickle.loads(pickle.dumps(result)).discarded == pytest.approx(9 / 25)
    assert result.discarded == pytest.approx(9 / 25)


@pytest.mark.parametrize("scale", [1e-310, 1e-200, 1e200])
def test_discarded_at_extreme_scales(scale, device):
    tensor = tn.Tensor(np.diag([3, 4]) * scale, device=device)
    assert tn.svd(tensor, 0, max_dim=1).discarded == pytest.approx(9 / 25)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(
    "work",
    [
        *(tn.svd, tn.qr, tn.lq, tn.eigh, tn.eig, tn.expm, tn.inv),
        lambda t, rows: tn.inv(t, rows, cutoff=1e-3),
        lambda t, rows: tn.randomized_svd(t, rows, max_dim=1, oversampling=1),
        lambda t, rows: gram_factor(t.select({"b": slice(3)}), rows),
    ],
)
def test_input_that_is_not_finite_is_named(work, value, device):
    array = np.eye(6)
    array[0, 1] = value
    with pytest.raises(tn.NonFiniteError, match=r"^\w+ of \(a=6, b=\d\): the input is not finite"):
        work(tn.Tensor(array, ("a", "b"), device=device), "a")
