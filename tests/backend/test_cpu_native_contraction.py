"""The compiled contraction kernel against `numpy.einsum`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tnsp_gpu.backend.cpu import native_contraction
from tnsp_gpu.backend.protocol import ContractionSpec, Operand

native = pytest.importorskip("tnsp_gpu.backend.cpu._native")

INSTRUCTION_SETS = [
    name for name in native.instruction_sets() if native.plan_contraction((), (), (), (), "d", name)
]
FLOATING = ["float32", "float64", "complex64", "complex128"]

pytestmark = pytest.mark.skipif(not INSTRUCTION_SETS, reason="no kernel for this processor")


@pytest.fixture(params=INSTRUCTION_SETS)
def kernel(request, monkeypatch):
    """Send every contraction through the kernel, on `threads` threads."""
    monkeypatch.setattr(native_contraction, "_INSTRUCTION_SET", request.param)
    monkeypatch.setattr(native_contraction, "_suits_kernel", lambda *volumes: True)
    monkeypatch.setattr(native_contraction, "_SHARED_MULTIPLICATIONS", 0)

    def contract(formula, left, right, threads=1):
        monkeypatch.setattr(native_contraction, "thread_count", lambda: threads)
        return kernel_plan(formula, left, right)(left, right)

    return contract


def kernel_plan(formula, left, right):
    """None if the kernel declines."""
    left_legs, right_legs, output = formula.replace("->", ",").split(",")
    legs = list(dict.fromkeys(left_legs + right_legs))

    def operand(names, array):
        strides = tuple(stride // array.itemsize for stride in array.strides)
        return Operand(tuple(map(legs.index, names)), array.shape, strides)

    modes = tuple(map(legs.index, output))
    spec = ContractionSpec(operand(left_legs, left), operand(right_legs, right), modes, left.dtype)
    return native_contraction.plan_contraction(spec, otherwise=lambda spec: None)


def whole_numbers(rng, shape, dtype):
    """Their sums are exact in every type, so results can be compared for equality."""
    real, imaginary = rng.integers(-3, 4, (2, *shape))
    return np.asarray(real + 1j * imaginary if "complex" in dtype else real, dtype)


def scattered(rng, shape, dtype):
    """An array in a random memory order, with some axes reversed, spaced out or broadcast."""
    steps = rng.choice([1, 1, 1, 1, -1, 2, 0], len(shape))
    stored = [size * abs(step) or 1 for size, step in zip(shape, steps, strict=True)]
    order = rng.permutation(len(shape))
    array = whole_numbers(rng, [stored[axis] for axis in order], dtype).transpose(np.argsort(order))
    return np.broadcast_to(array[(..., *(slice(None, None, step or 1) for step in steps))], shape)


def assert_einsum(result, formula, left, right):
    np.testing.assert_array_equal(
        result, np.einsum(formula, left, right, optimize=True), strict=True
    )


@pytest.mark.parametrize("dtype", FLOATING)
def test_random_legs_and_strides(kernel, dtype):
    rng = np.random.default_rng(0)
    for _ in range(150):
        sizes = {leg: rng.choice([1, 2, 3, 4, 5, 9]) for leg in "abcdefg"[: rng.integers(8)]}
        roles = {leg: rng.choice(list("llrrssb")) for leg in sizes}
        legs = [
            "".join(leg for leg in rng.permutation(list(sizes)) if roles[leg] in allowed)
            for allowed in ("lsb", "rsb", "lrb")
        ]
        left, right = (scattered(rng, [sizes[leg] for leg in side], dtype) for side in legs[:2])
        formula = "{},{}->{}".format(*legs)
        assert_einsum(kernel(formula, left, right), formula, left, right)


@pytest.mark.parametrize("dtype", FLOATING)
def test_every_width_and_edge(kernel, dtype):
    rng = np.random.default_rng(1)
    for columns in range(1, 150):
        left = whole_numbers(rng, (columns + rng.integers(9), rng.integers(1, 12)), dtype)
        right = scattered(rng, (left.shape[1], columns), dtype)
        assert_einsum(kernel("ik,kj->ij", left, right), "ik,kj->ij", left, right)


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize(
    ("formula", "sizes"),
    [
        ("akb,kj->abj", {"a": 79, "b": 36, "k": 25, "j": 72}),
        ("ik,jkl->ijl", {"i": 700, "k": 67, "j": 9, "l": 73}),
        ("akbl,ljk->abj", {"a": 45, "b": 49, "k": 19, "l": 31, "j": 37}),
        ("bkil,bkjl->bij", {"b": 3, "k": 79, "l": 101, "i": 9, "j": 10}),
        ("kaip,jkp->aij", {"k": 70, "a": 8, "i": 256, "p": 2, "j": 20}),
        ("bki,bkj->bij", {"b": 2, "k": 300, "i": 1024, "j": 41}),
        ("ki,kj->ij", {"k": 70_001, "i": 6, "j": 5}),
        ("bick,cbkj->bcij", {"b": 7, "c": 9, "i": 50, "k": 36, "j": 25}),
    ],
)
def test_blocks_slices_and_threads(kernel, dtype, formula, sizes):
    rng = np.random.default_rng(2)
    sides = formula.split("->")[0].split(",")
    for make in (whole_numbers, scattered):
        left, right = (make(rng, [sizes[leg] for leg in side], dtype) for side in sides)
        assert_einsum(kernel(formula, left, right, 3), formula, left, right)
    left, right = left / 7, right / 3
    alone = kernel(formula, left, right)
    for threads in (2, 16):
        np.testing.assert_array_equal(kernel(formula, left, right, threads), alone)


def test_a_long_single_precision_sum_keeps_its_digits(kernel):
    tall = np.random.default_rng(3).random((2_000_000, 3), np.float32)
    exact = tall.T.astype(float) @ tall.astype(float)
    np.testing.assert_allclose(kernel("ki,kj->ij", tall, tall), exact, rtol=2e-6)


def test_a_nan_spoils_only_its_own_row(kernel):
    left, right = np.ones((13, 7)), np.ones((7, 11))
    left[12, 3] = np.nan
    np.testing.assert_array_equal(kernel("ik,kj->ij", left, right), left @ right)


def test_one_plan_serves_several_threads_at_once():
    rng = np.random.default_rng(4)
    lefts, right = whole_numbers(rng, (16, 300, 90), "float64"), np.ones((90, 70))
    contract = kernel_plan("ik,kj->ij", lefts[0], right)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda left: contract(left, right), lefts))
    np.testing.assert_array_equal(results, lefts @ right)


def test_arrays_smaller_than_the_plan_are_refused():
    square = np.ones((4, 4))
    contract = kernel_plan("ik,kj->ij", square, square)
    for wrong in (square[:3], square.astype("float32"), square[::-1], square[:0]):
        with pytest.raises(ValueError, match="as in the plan"):
            contract(square, wrong)


def test_integers_vectors_and_large_squares_are_left_to_numpy():
    square = np.broadcast_to(1.0, (2000, 2000))
    integers = np.ones((4, 4), int)
    assert kernel_plan("ik,kj->ij", integers, integers) is None
    assert kernel_plan("ik,k->i", square, square[0]) is None
    assert kernel_plan("ik,kj->ij", square, square) is None
