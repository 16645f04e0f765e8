"""A run on shapes alone has NumPy's shapes and views, and counts what the real one allocates."""

import numpy as np
import pytest
from support.memory import traced_peak

import tnsp_gpu as tn
from tnsp_gpu.backend import HOST
from tnsp_gpu.backend.tracing import SHAPES, tracing
from tnsp_gpu.networks.forecast import traced
from tnsp_gpu.tensor import gram_factor, joined, pieces


def layout(array):
    return array.shape, [s for s, n in zip(array.strides, array.shape, strict=True) if n > 1]


@pytest.mark.parametrize("seed", range(40))
def test_views_and_reshapes_are_numpys(seed):
    generator = np.random.default_rng(seed)
    real = np.zeros(generator.choice([1, 2, 4, 6], 4), complex)
    choices = [slice(None), slice(None), slice(None), slice(0, None, 2), slice(-3, None), 0]
    index = (None, *(choices[n] for n in generator.integers(6, size=2)), ...)
    with tracing(HOST):
        shaped = SHAPES.from_host(real)[index]
        real = real[index]
        order = generator.permutation(real.ndim).tolist() if seed % 2 else [*range(real.ndim)]
        real, shaped = real.transpose(order), shaped.transpose(order)
        assert layout(shaped) == layout(real)
        assert layout(shaped.diagonal(0, 0, 2).imag) == layout(real.diagonal(0, 0, 2).imag)
        assert shaped.flags.c_contiguous == real.flags.c_contiguous
        cut = generator.integers(real.ndim)
        shape = (int(np.prod(real.shape[:cut])), -1)
        expected, found = real.reshape(shape), SHAPES.reshape(shaped, shape)
        assert layout(found) == layout(expected)
        assert (found.buffer is shaped.buffer) == np.shares_memory(expected, real)


def work(device, dtype):
    a = tn.random({"i": 300, "j": 40, "k": 30}, dtype=dtype, device=device, seed=0)
    b = tn.random({"j": 40, "l": 50}, dtype=dtype, device=device, seed=1)
    product = joined(((p, tn.contract(p.of(a, "i"), b)) for p in pieces(a, "i", 30)), "i")
    u, s, _ = tn.svd(product, ("i", "k"), max_dim=20, cutoff=1e-12, multiplets="drop")
    return u * s, gram_factor(a, ("i", "j")), tn.qr(b, "j")[1] > 0 if dtype == "float64" else s


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_trace_has_the_shapes_and_bounds_the_memory_of_the_real_run(dtype):
    def described(tensors):
        return [(tensor.names, tensor.shape, tensor.dtype) for tensor in tensors]

    found = []
    cost = traced(lambda device, _: found.extend(described(work(device, dtype))), "cpu")
    assert found == described(work("cpu", dtype))
    peak = traced_peak(lambda: work("cpu", dtype))  # without LAPACK's own workspace
    assert peak < cost.peak_bytes < 2 * peak


def test_skipped_pieces_and_slices_count_their_arithmetic():
    def multiply(device, usage):
        a, b = (tn.ones({leg: 10**6, "k": 10**6}, device=device) for leg in "ij")
        for piece in pieces(a, "i", 1000):
            tn.contract(piece.of(a, "i"), b, memory_limit=10**10)
        assert usage.bytes == 2 * 8 * 10**12

    assert traced(multiply, "cpu").flops == pytest.approx(2 * 10**18, rel=0.1)
