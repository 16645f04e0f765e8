"""Arrays as other programs leave them in memory, against NumPy on a plain copy."""

import pickle

import numpy as np
import pytest
import scipy.linalg

import tnsp_gpu as tn
from tnsp_gpu.tensor.linalg import functions
from tnsp_gpu.tensor.linalg.basis import column_basis


def field(array, padding):
    records = np.zeros(array.shape, [("padding", padding), ("value", array.dtype)])
    records["padding"], records["value"] = 7, array
    return records["value"]


def unaligned(array):
    shifted = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    shifted[...] = array
    return shifted


def padded_rows(array):
    rows = np.zeros(array.shape[:-1], [("value", array.dtype, array.shape[-1]), ("padding", "u4")])
    rows["value"] = array
    return rows["value"]


LAYOUTS = {
    "field": lambda array: field(array, array.real.dtype),
    "packed field": lambda array: field(array, "u1"),
    "reversed field": lambda array: np.flip(field(np.flip(array), array.real.dtype)),
    "padded rows": padded_rows,
    "unaligned": unaligned,
    "reversed": lambda array: np.flip(np.flip(array).copy()),
    "repeated stack": lambda array: np.broadcast_to(array[0], array.shape),
    "byte-swapped": lambda array: array.astype(array.dtype.newbyteorder()),
    "read-only": lambda array: np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape),
}


def positive_matrices(count, size, dtype):
    parts = np.random.default_rng(size).standard_normal((2, count, size, size)) / size**0.5
    roots = parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]
    return (roots @ roots.conj().swapaxes(1, 2) / 4 + np.eye(size)).astype(dtype)


def check(tensor, expected, dtype, legs=()):
    found = tensor.numpy(*legs) if isinstance(tensor, tn.Tensor) else tensor
    tolerance = 2000 * np.finfo(dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize(("count", "size"), [(1, 2), (16, 6), (2, 40)])
def test_every_operation_reads_any_layout(layout, dtype, count, size, device):
    array = LAYOUTS[layout](positive_matrices(count, size, dtype))
    plain = np.array(array.tolist())
    t = tn.Tensor(array, ("n", "r", "c"), device=device)
    other, legs = t.rename({"r": "c", "c": "k"}), ("n", "r", "c")
    values = np.linalg.eigvalsh(plain)
    q, r = tn.qr(t, "r", batch="n")
    low, rows = tn.lq(t, "r", batch="n")
    basis = column_basis(t.select({"c": slice(2)}), ["r"], bond="b", batch="n").numpy("n", "r", "b")
    first = t.select({"n": 0})
    lowest = tn.lanczos(
        lambda v: tn.contract(first, v).rename({"r": "c"}), first.select({"r": 0}), basis_size=size
    )
    pairs = [
        (t.permute("c", "n", "r").copy(), plain.transpose(2, 0, 1)),
        (t.fuse(["c", "n"], "f").numpy("f", "r"), plain.transpose(2, 0, 1).reshape(-1, size)),
        (pickle.loads(pickle.dumps(t)), plain),
        (t.astype("complex128"), plain),
        (t.take("r", [1, 0]), plain[:, [1, 0]]),
        (tn.concatenate([t, t], "r"), np.concatenate([plain, plain], 1)),
        (abs(t.conj() * t - t), abs(plain.conj() * plain - plain)),
        (t.scale(first), plain * plain[0]),
        (t.sum("r"), plain.sum(1)),
        (t.norm("r"), np.linalg.norm(plain, axis=1)),
        (t.norm(), np.linalg.norm(plain)),
        (t.trace({"r": "c"}), np.trace(plain, axis1=1, axis2=2)),
        (tn.inner(t, t), np.vdot(plain, plain)),
        (tn.contract(t, other, output=("n", "r", "k")), plain @ plain),
        (tn.contract(t, other), (plain @ plain).sum(0)),
        (tn.contract(t, first.select({"r": 0})), plain @ plain[0, 0]),
        (tn.contract(t, first.select({"c": 0})), plain[0, :, 0] @ plain),
        (tn.svd(t, "r", batch="n").s, values[:, ::-1]),
        (tn.randomized_svd(first, "r", max_dim=size).s, values[0, ::-1]),
        (tn.eigh(t, "r", batch="n")[0], values),
        (np.sort(tn.eig(t, "r", batch="n")[0].numpy().real), values),
        (tn.contract(q, r, output=legs), plain),
        (tn.contract(low, rows, output=legs), plain),
        (basis @ basis.conj().swapaxes(1, 2) @ plain[..., :2], plain[..., :2]),
        (tn.inv(t, "r", batch="n"), np.linalg.inv(plain)),
        (tn.inv(t, "r", batch="n", cutoff=1e-6), np.linalg.inv(plain)),
        (tn.expm(t, "r", batch="n"), scipy.linalg.expm(plain)),
        (functions.solve(first, first), np.eye(size)),
        (lowest.value, values[0, 0]),
    ]
    for found, expected in pairs:
        check(found, expected, dtype)
    np.testing.assert_array_equal(array, plain)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_long_sums_read_any_layout(layout, dtype, device):
    array = LAYOUTS[layout](np.random.default_rng(0).random((3, 2, 35_001)).astype(dtype))
    plain = np.array(array, complex)
    t = tn.Tensor(array, ("r", "j", "k"), device=device)
    check(tn.inner(t, t), np.vdot(plain, plain), dtype)
    check(tn.contract(t, t.rename({"r": "c"})), np.einsum("rjk,cjk->rc", plain, plain), dtype)
