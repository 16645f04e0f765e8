"""The choice between cuTENSOR and cuBLAS, on any layout."""

import numpy as np
import pytest

from tnsp_gpu.backend import ContractionSpec, Operand


def contract(card, left, left_modes, right, right_modes, output):
    operands = [
        Operand(tuple(modes), array.shape, tuple(s // array.itemsize for s in array.strides))
        for array, modes in ((left, left_modes), (right, right_modes))
    ]
    return card.plan_contraction(ContractionSpec(*operands, tuple(output), left.dtype))(left, right)


def square(card, matrix):
    array = card.from_host(matrix)
    return contract(card, array, (0, 1), array, (1, 2), (0, 2)).get()


def awkward_operand(card, generator, shape, dtype):
    """A permuted view with gaps, reversed axes and broadcast axes, and its values."""
    import cupy

    order = generator.permutation(len(shape))
    steps = generator.choice([1, 1, 1, 2, -1, 0], len(shape))
    stored = [shape[axis] * abs(steps[axis]) or min(shape[axis], 1) for axis in order]
    real, imaginary = generator.integers(-9, 9, (2, *stored))
    values = np.asarray(real + 1j * imaginary if dtype is complex else real, dtype)
    index = (*(slice(None, None, int(step) or 1) for step in steps), ...)
    view = card.from_host(values).transpose(np.argsort(order).tolist())[index]
    view = cupy.broadcast_to(view, shape)
    return view, view.get()


@pytest.mark.parametrize("cutensor", ["off", "always"])
@pytest.mark.parametrize("dtype", [complex, np.int32])
def test_random_layouts(new_card, cutensor, dtype):
    card, generator = new_card(cutensor=cutensor), np.random.default_rng(3)
    for _ in range(250):
        count = generator.integers(0, 6)
        sizes = generator.choice([0, 1, 2, 3, 7, 12], count, p=[0.02, 0.18, 0.2, 0.2, 0.2, 0.2])
        roles = generator.choice(["left", "right", "summed", "batch"], count)
        left_modes, right_modes, output = (
            [mode for mode in generator.permutation(count).tolist() if roles[mode] != absent]
            for absent in ("right", "left", "summed")
        )
        (left, a), (right, b) = (
            awkward_operand(card, generator, tuple(sizes[modes].tolist()), dtype)
            for modes in (left_modes, right_modes)
        )
        found = contract(card, left, left_modes, right, right_modes, output).get()
        expected = np.einsum(a, left_modes, b, right_modes, output)
        np.testing.assert_array_equal(found, np.asarray(expected), strict=True)
    assert card.describe()["fallbacks"] == "none"


@pytest.mark.parametrize(
    ("cutensor", "side", "dtype", "path"),
    [
        ("on", 64, float, "cutensor contraction"),
        ("on", 4, float, "matmul"),
        ("on", 64, int, "matmul"),
        ("off", 64, float, "matmul"),
        ("always", 4, float, "cutensor contraction"),
    ],
)
def test_the_path(new_card, standin, cutensor, side, dtype, path):
    card, matrix = new_card(cutensor=cutensor), np.arange(side**2, dtype=dtype).reshape(side, -1)
    with standin.measure() as counts:
        np.testing.assert_array_equal(square(card, matrix), matrix @ matrix)
    assert counts.calls == {path: 1}


@pytest.mark.parametrize("read", [(), ("contraction",), ("permutation",)])
def test_a_result_is_cleared_only_where_cutensor_reads_it(new_card, standin, read):
    matrix = np.arange(200.0**2).reshape(200, -1)
    with standin.configured(reads_result=frozenset(read)):
        card = new_card()
        with standin.measure() as counts:
            np.testing.assert_array_equal(square(card, matrix), matrix @ matrix)
            np.testing.assert_array_equal(card.copy(card.from_host(matrix).T).get(), matrix.T)
    assert counts.calls["cutensor contraction"] == counts.calls["cutensor permutation"] == 1
    assert counts.calls["fill"] == len(read)


@pytest.mark.parametrize("mode", ["raise", "workspace"])
def test_what_cutensor_refused_is_never_sent_again(new_card, standin, caplog, mode):
    card, matrix = new_card(), np.arange(200.0**2).reshape(200, -1)
    failures = {"contraction": mode, "permutation": mode}
    with standin.configured(fail=failures), standin.measure() as counts:
        for _ in range(3):
            np.testing.assert_array_equal(square(card, matrix), matrix @ matrix)
            np.testing.assert_array_equal(card.copy(card.from_host(matrix).T).get(), matrix.T)
    assert counts.calls["cutensor contraction"] == counts.calls["cutensor permutation"] == 1
    assert counts.calls["kernel permute"] == 3
    assert caplog.text.count("cuTENSOR refused") == 2


def test_cutensor_plans_are_bounded_and_half_are_for_large_tensors(new_card, standin, monkeypatch):
    monkeypatch.setattr("tnsp_gpu.backend.cuda.cutensor._MOST_PLANS", 4)
    monkeypatch.setattr("tnsp_gpu.backend.cuda.cutensor._LARGE_ELEMENTS", 100)
    card, by_cublas = new_card(cutensor="always"), []
    for side in (2, 3, 4, 10, 11, 12, 2, 10):
        with standin.measure() as counts:
            square(card, np.ones((side, side)))
        by_cublas += [side] * counts.calls["matmul"]
    assert by_cublas == [4, 12]


@pytest.mark.parametrize(
    ("tf32", "dtype", "rounded"), [(False, "f", False), (True, "f", True), (True, "d", False)]
)
def test_tf32_is_opt_in(new_card, tf32, dtype, rounded):
    matrix = np.random.default_rng(4).standard_normal((64, 64)).astype(dtype)
    error = abs(square(new_card(tf32=tf32), matrix) - matrix @ matrix).max()
    assert (error > 1e-3) == rounded


def test_a_stack_of_transposed_matrices_is_not_copied(new_card, standin):
    card, generator = new_card(cutensor="off"), np.random.default_rng(5)
    tensor, gate = generator.standard_normal((8, 16, 512)), generator.standard_normal((4, 16))
    left, right = card.from_host(tensor), card.from_host(gate)
    with standin.measure() as counts:
        found = contract(card, left, (0, 1, 2), right, (3, 1), (0, 3, 2))
    np.testing.assert_allclose(found.get(), gate @ tensor, 0, 1e-12)
    assert counts.calls == {"matmul": 1}


@pytest.mark.parametrize("operation", ["contraction", "permutation"])
def test_cutensor_that_is_silently_wrong_is_switched_off(new_card, standin, operation):
    with standin.configured(fail={operation: "wrong"}):
        path = new_card().describe()["contraction"]
    assert path.startswith("cuBLAS")
    assert f"a test {operation} came out wrong" in path


def test_cublas_needs_no_more_than_a_copy_of_each_operand(new_card, standin):
    """On a CPU this one loops over a summed mode, with strides that CuPy cannot take."""
    card, generator = new_card(cutensor="off"), np.random.default_rng(6)
    a, b = generator.standard_normal((64, 16, 64, 8)), generator.standard_normal((8, 4, 16))
    left, right = card.from_host(a), card.from_host(b)
    card.memory_limit, before = card.used_memory() + a.nbytes * 9 // 8, card.memory_limit
    try:
        with standin.measure() as counts:
            found = contract(card, left, (4, 1, 2, 3), right, (3, 0, 1), (2, 4, 0))
    finally:
        card.memory_limit = before
    np.testing.assert_allclose(found.get(), np.einsum("ebcd,dab->cea", a, b), 0, 1e-11)
    assert "sum" not in counts.calls
