"""Faults that tensor libraries are known to have had."""

import numpy as np
import pytest
from support.tensors import assert_close, random_array

import tnsp_gpu as tn
from tnsp_gpu.tensor import gram_factor

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def test_an_svd_that_does_not_converge_is_done_by_another_driver(monkeypatch):
    def fail(*args, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    matrix = random_array(np.random.default_rng(0), (4, 4))
    monkeypatch.setattr(np.linalg, "svd", fail)
    u, s, v = tn.svd(tn.Tensor(matrix.copy(), device="cpu"), 0)
    assert_close(tn.contract(u * s, v), matrix)


def test_nan_is_not_mistaken_for_a_failure_to_converge(device):
    with pytest.raises(ValueError, match="not finite") as error:
        tn.svd(tn.Tensor([[1, np.nan], [0, 1]], device=device), 0)
    assert "converge" not in str(error.value)


def spin(pauli, site):
    return np.kron(np.kron(np.eye(2**site), pauli / 2), np.eye(2 ** (3 - site)))


@pytest.mark.parametrize(
    ("multiplets", "kept", "total_spin"), [("drop", 1, 0), ("keep", 4, 0), ("cut", 2, None)]
)
def test_whole_multiplets_keep_a_singlet_a_singlet(multiplets, kept, total_spin, device):
    chain = sum(spin(p, site) @ spin(p, site + 1) for p in (X, Y, Z) for site in range(3))
    ground = tn.Tensor(np.linalg.eigh(chain)[1][:, 0].reshape(4, 4), device=device)
    u, s, v = tn.svd(ground, 0, max_dim=2, multiplets=multiplets)
    np.testing.assert_allclose(s.numpy(), [0.965926, *[0.149429] * 3][:kept], atol=1e-6)
    state = tn.contract(u * s, v).numpy().ravel()
    squared = sum(np.linalg.norm(sum(spin(p, n) for n in range(4)) @ state) ** 2 for p in (X, Y, Z))
    assert squared > 0.01 if total_spin is None else squared < 1e-20


def test_a_leading_multiplet_beyond_the_limit_leaves_no_empty_bond(device):
    assert tn.svd(tn.identity(4, device=device), 0, max_dim=2, multiplets="drop").s.shape == (2,)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_tiny_norm_loses_no_schmidt_value(dtype, device):
    bell = tn.Tensor(1e-20 * np.eye(2) / np.sqrt(2), dtype=dtype, device=device)
    s = tn.svd(bell, 0, cutoff=1e-10).s
    weights = (s / s.norm()) ** 2
    assert s.shape == (2,)
    assert -(weights * weights.log()).sum() == pytest.approx(np.log(2))
    assert s.norm() / 1e-20 == pytest.approx(1)
    assert gram_factor(bell.enlarge({0: 5}), 0).norm() / 1e-20 == pytest.approx(1)


def test_a_complex_operator_meets_real_tensors_without_loss(device):
    unit, y = tn.identity(2, device=device), tn.Tensor(Y, device=device)
    assert_close(tn.eigh(tn.direct_product(unit, y), [0, 1])[0], [-1, -1, 1, 1])
    gate = tn.expm(tn.Tensor(X.real, device=device) * (-0.25j * np.pi), 0)
    assert_close(gate @ tn.Tensor([1.0, 0.0], device=device), np.array([1, -1j]) / np.sqrt(2))
    assert_close(tn.stack([unit, y], "n"), [np.eye(2), Y])
    assert_close(unit.scale(y + 1j), np.eye(2) * 1j)
    assert_close(unit.where(unit > 0, 1j), [[1, 1j], [1j, 1]])


def test_an_imaginary_part_is_never_dropped_unasked(device):
    y = tn.Tensor(Y, device=device)
    for work in (
        lambda: y.astype("real*8"),
        lambda: tn.Tensor(Y, dtype="float64", device=device),
        lambda: float(y.select({0: 0, 1: 1})),
        lambda: int(y.select({0: 0, 1: 1})),
        lambda: y.real.put(0, [0, 1], y),
    ):
        with pytest.raises(tn.DTypeError):
            work()
    assert_close((y @ y).astype("real*8"), np.eye(2))


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_single_precision_stays_single(dtype, device):
    t = tn.random(dict.fromkeys("abcd", 2), dtype=dtype, device=device, seed=0)
    rows, root = ["a", "b"], np.sqrt(2.0)
    h = t + t.conj().rename({"a": "c", "b": "d", "c": "a", "d": "b"})
    u, s, v = tn.svd(t, rows, max_dim=3, cutoff=np.float64(1e-6))
    w, vectors = tn.eigh(h, rows)
    same = [
        *(t * root, root * t, t / root, root - t, t**root, t + np.array(root), t / t.norm()),
        *(t.sqrt(), t.exp(), t.log(), t.reciprocal(root / 100), t.where(abs(t) > 0.5, root)),
        *(t.sum("a"), t.trace({"a": "b"}), t.enlarge({"a": 3}, noise=root, seed=0)),
        *(tn.contract(t, t, t, output="a"), tn.contract(t, h, memory_limit=100)),
        *(u * s, v, vectors, *tn.qr(t, rows), *tn.lq(t, rows), gram_factor(t, ["a", "b", "c"])),
        *(tn.expm(t, rows), tn.inv(t, rows), tn.inv(t, rows, cutoff=root / 100)),
        tn.randomized_svd(t, rows, max_dim=1, oversampling=0).u,
        tn.direct_product(t, t.named("B")),
        tn.lanczos(lambda x: x * h.real, t).vector,
    ]
    assert [result.dtype for result in same] == [dtype] * len(same)
    real = [s, w, abs(t), t.norm("a"), t.max("a"), tn.svd(t, "a", batch="b", max_dim=1).discarded]
    assert [result.dtype for result in real] == ["float32"] * len(real)
    assert [result.dtype for result in tn.eig(t, rows)] == ["complex64"] * 2


@pytest.mark.parametrize(
    "work",
    [
        lambda t: tn.Tensor(t, ("b", "b")),
        lambda t: t.rename({"a": "b"}),
        lambda t: t.fuse(["a"], "b"),
        lambda t: t.fuse(["b"], "f").rename({"a": "b"}).split("f"),
        lambda t: t.expand("b"),
        lambda t: t.take("a", tn.Tensor([0], "b", device=t.device)),
        lambda t: tn.contract(t, t.sum("a"), t.sum("a")),
        lambda t: tn.stack([t], "b"),
        lambda t: tn.direct_product(t, t.rename({"a": "c"})),
        lambda t: tn.svd(t, "a", bond="b"),
        lambda t: tn.qr(t, "b", bond="b"),
    ],
)
def test_one_name_never_ends_up_on_two_legs(work, device):
    with pytest.raises(tn.LegError, match="'b'"):
        work(tn.ones({"a": 2, "b": 3}, device=device))


def test_two_names_swap_in_one_rename(device):
    swapped = tn.ones({"a": 2, "b": 3}, device=device).rename({"a": "b", "b": "a"})
    assert (swapped.dim("a"), swapped.dim("b")) == (3, 2)
