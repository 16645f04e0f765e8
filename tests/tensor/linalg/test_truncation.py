import numpy as np
import pytest
from support.tensors import FLOATING, assert_close, with_spectrum

import tnsp_gpu as tn
from tnsp_gpu.tensor import Tensor
from tnsp_gpu.tensor.linalg.truncation import Truncation, truncate

SPECTRUM = np.array([8, 4, 4, 4, 1, 0.01, 0, 0])


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({}, 8),
        ({"max_dim": 99}, 8),
        ({"max_dim": np.int64(3)}, 3),
        ({"cutoff": 1e-4}, 6),
        ({"cutoff": 0.1}, 5),
        ({"cutoff": 0.1, "max_dim": 2}, 2),
        ({"cutoff": 1}, 1),
        ({"max_dim": 3, "multiplets": "drop"}, 1),
        ({"max_dim": 2, "multiplets": "keep"}, 4),
        ({"max_dim": 4, "multiplets": "drop"}, 4),
        ({"max_dim": 4, "multiplets": "keep"}, 4),
        ({"max_dim": 7, "multiplets": "keep"}, 7),
    ],
)
def test_one_rule_for_every_decomposition(options, kept, dtype, device):
    matrix = with_spectrum(np.random.default_rng(0), (9, 8), SPECTRUM, dtype)
    u, s, v = result = tn.svd(tn.Tensor(matrix, ("a", "b"), device=device), "a", **options)
    assert_close(s, SPECTRUM[:kept])
    share = (SPECTRUM[kept:] ** 2).sum() / (SPECTRUM**2).sum()
    assert result.discarded == pytest.approx(share, rel=1e-3, abs=1e-12)
    error = np.linalg.norm(tn.contract(u * s, v).numpy() - matrix) / np.linalg.norm(matrix)
    assert error**2 == pytest.approx(share, rel=1e-3, abs=1e-11)

    signed = tn.Tensor(np.diag(SPECTRUM * [-1, 1, -1, 1, 1, -1, 1, 1]), dtype=dtype, device=device)
    for solve in (tn.eigh, tn.eig) if options else ():
        assert_close(abs(solve(signed, 0, **options)[0]), SPECTRUM[:kept])


def test_each_matrix_of_a_batch_has_its_own_cutoff(device):
    rng = np.random.default_rng(0)
    spectra = np.array([[2, 1, 1e-3], [2e-9, 1e-12, 0], [0, 0, 0]])
    stack = np.stack([with_spectrum(rng, (4, 3), values) for values in spectra])
    result = tn.svd(tn.Tensor(stack, list("nab"), device=device), "a", batch="n", cutoff=0.01)
    np.testing.assert_allclose(result.s.numpy(), [[2, 1], [2e-9, 0], [0, 0]])
    assert result.discarded.names == ("n",)
    np.testing.assert_allclose(result.discarded.numpy(), [2e-7, 2.5e-7, 0], rtol=1e-5)


@pytest.mark.parametrize("multiplets", ["cut", "drop", "keep"])
def test_a_zero_matrix_keeps_one_value(multiplets, device):
    result = tn.svd(tn.zeros((3, 3), device=device), 0, cutoff=1e-8, multiplets=multiplets)
    assert result.s.numpy().tolist() == [0]
    assert result.discarded == 0


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("max_dim", 0),
        ("max_dim", 2.5),
        ("max_dim", True),
        ("cutoff", -0.1),
        ("cutoff", 2),
        ("cutoff", np.nan),
        ("multiplets", "whole"),
    ],
)
def test_bad_options_are_named(option, value, device):
    with pytest.raises((ValueError, TypeError), match=option):
        tn.svd(tn.identity(2, device=device), 0, **{option: value})


@pytest.mark.parametrize(
    ("rule", "sizes"),
    [
        (Truncation(3), [3, 3]),
        (Truncation(cutoff=0.1), [9, 1]),
        (Truncation(cutoff=0.1, spare=2), [11, 3]),
        (Truncation(cutoff=0.1, rounds_up=True), [10, 1]),
        (Truncation(9, cutoff=0.1, rounds_up=True), [9, 1]),
    ],
)
def test_truncate_gives_what_each_member_keeps_and_loses(rule, sizes):
    spectra = np.array([[1.0] * 9 + [0.01] * 3, [2.0] + [0.01] * 11])
    kept = truncate(Tensor(spectra, ("n", "k")), rule)
    expected = spectra * (np.arange(12) < np.array(sizes)[:, None])
    assert kept.sizes == sizes
    assert np.array_equal(kept.values.numpy(), expected[:, : max(sizes)])
    assert np.allclose(kept.discarded.numpy(), np.linalg.norm(spectra - expected, axis=1))
