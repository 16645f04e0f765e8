"""The kernels' own source, built for the host, against NumPy."""

import numpy as np
import pytest


def draw(generator, shape, dtype):
    real, imaginary = generator.integers(-3, 4, (2, *shape))
    return np.asarray(real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


@pytest.fixture
def card(new_card, monkeypatch):
    monkeypatch.setattr("tnsp_gpu.backend.cuda.kernels._FEWEST_PERMUTED", 1)
    monkeypatch.setattr("tnsp_gpu.backend.cuda.kernels._MOST_BLOCKS", 3)  # so that blocks loop
    return new_card(cutensor="off")


# A build for system threads takes seconds, and the barriers are the same for every type.
@pytest.mark.parametrize(
    ("dtype", "real_threads", "cases"),
    [("float64", True, 3)]
    + [(dtype, False, 60) for dtype in ("bool", "int32", "float64", "complex64", "complex128")],
)
def test_permutation(card, standin, dtype, real_threads, cases):
    generator = np.random.default_rng(6)
    shapes = [(33, 65), (2,) * 11, (5, 1, 40, 3, 7), (3, 70, 2), (4, 4, 4, 4, 4, 2)]
    with standin.configured(real_threads=real_threads), standin.measure() as counts:
        for case in range(cases):
            shape = shapes[case % len(shapes)]
            values = generator.permutation(np.prod(shape)).reshape(shape)
            array = values % 2 == 0 if dtype == "bool" else values.astype(dtype)
            if array.dtype.kind == "c":
                array *= 1 - 2j
            axes = generator.permutation(len(shape)).tolist()
            index = tuple(slice(None, None, step) for step in generator.choice([1, 1, -1, 2], 2))
            found = card.copy(card.from_host(array).transpose(axes)[index])
            assert found.flags.c_contiguous
            np.testing.assert_array_equal(found.get(), array.transpose(axes)[index], strict=True)
    assert counts.calls["kernel permute"] > cases / 2


def test_too_many_axes_are_left_to_cupy(card, standin):
    array = np.arange(2**17).reshape((2,) * 17)
    with standin.measure() as counts:
        np.testing.assert_array_equal(card.copy(card.from_host(array).T).get(), array.T)
    assert counts.calls == {"copy": 1}


@pytest.mark.parametrize(
    ("dtype", "real_threads"),
    [("complex128", True)]
    + [(dtype, False) for dtype in ("float32", "float64", "complex64", "complex128")],
)
@pytest.mark.parametrize(("count", "passes"), [(2, 1), (8, 1), (9, 2)])
def test_scaling_takes_one_pass(card, standin, dtype, real_threads, count, passes):
    generator = np.random.default_rng(7)
    array = draw(generator, (5, 6, 1, 14, 9), dtype)
    view, expected = (a.transpose(3, 0, 2, 4, 1)[::-2] for a in (card.from_host(array), array))
    factors = []
    for number in range(count):
        shape = [size if generator.random() < 0.4 else 1 for size in expected.shape]
        factor = draw(generator, shape[::-1], dtype) + 0.5
        on_card, factor = card.from_host(factor).T, factor.T
        factors.append(on_card.real if number % 2 else on_card)
        expected = expected * (factor.real if number % 2 else factor)
    with standin.configured(real_threads=real_threads), standin.measure() as counts:
        found = card.scale(view, factors)
    assert counts.calls == {"kernel scale": passes}
    np.testing.assert_allclose(found.get(), expected, 20 * np.finfo(dtype).eps, strict=True)


@pytest.mark.parametrize("shape", [(), (1, 1), (0, 3)])
def test_scaling_next_to_nothing(card, shape):
    array = card.full(shape, 1 + 2j, np.dtype(complex))
    expected = np.full(shape, (1 + 2j) ** 3)
    np.testing.assert_array_equal(card.scale(array, [array, array]).get(), expected, strict=True)


@pytest.mark.parametrize(
    ("dtype", "shape", "real_threads"),
    [
        ("complex128", (5, 40, 6), True),
        ("float32", (5, 300, 3), False),
        ("complex128", (1, 256, 256), False),
    ],
)
def test_orthonormal_columns_are_those_of_qr(card, standin, dtype, shape, real_threads):
    matrices = draw(np.random.default_rng(8), shape, dtype) + 99 * np.eye(*shape[1:], dtype=dtype)
    q, r = np.linalg.qr(matrices)
    with standin.configured(real_threads=real_threads), standin.measure() as counts:
        found = card.orthonormalise(card.from_host(matrices))
    assert counts.calls == {"kernel orthonormalise": 1}
    expected = q * np.sign(r.diagonal(0, 1, 2).real)[:, None]
    np.testing.assert_allclose(found.get(), expected, 0, 100 * np.finfo(dtype).eps, strict=True)


@pytest.mark.parametrize("shape", [(0, 3, 2), (2, 0, 0)])
def test_an_empty_stack_does_not_switch_the_kernel_off(card, shape):
    assert card.orthonormalise(card.from_host(np.zeros(shape))).shape == shape
    assert card.describe()["fallbacks"] == "none"


def test_a_kernel_that_computes_wrongly_is_switched_off(new_card, monkeypatch, caplog):
    monkeypatch.setattr("cupy.RawKernel.__call__", lambda *arguments: None)
    card, array = new_card(cutensor="off"), np.arange(40000.0).reshape(100, 400)
    np.testing.assert_array_equal(card.copy(card.from_host(array).T).get(), array.T)
    assert caplog.text.count("a test came out wrong") == 3
