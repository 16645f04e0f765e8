import pickle

import numpy as np
import pytest
from support.tensors import (
    ALL_KINDS,
    assert_holds,
    random_array,
    random_sizes,
    random_tensor,
    shuffled,
)

import tnsp_gpu as tn


@pytest.fixture(params=ALL_KINDS)
def cases(request, device):
    rng = np.random.default_rng(1)
    legs = [random_sizes(rng, "abcdef"[: rng.integers(1, 7)]) for _ in range(30)]
    return [(rng, *random_tensor(rng, sizes, request.param, device)) for sizes in legs]


def test_permute_and_rename(cases):
    for rng, tensor, array in cases:
        axes = shuffled(rng, range(tensor.ndim))
        order = [tensor.names[axis] for axis in axes]
        assert_holds(tensor.permute(order), array.transpose(axes), order)
        assert_holds(tensor.permute(*axes).contiguous(), array.transpose(axes), order)
        assert_holds(tensor.rename(dict(zip(tensor.names, order, strict=True))), array, order)
        assert_holds(tensor.named("H"), array, [f"H.{n}" for n in range(1, array.ndim + 1)])
        assert_holds(tensor, array, "abcdef"[: array.ndim])


def test_fuse_is_in_c_order_and_split_undoes_it(cases):
    for rng, tensor, array in cases:
        axes = shuffled(rng, range(tensor.ndim))[: rng.integers(1, tensor.ndim + 1)]
        others = [axis for axis in range(tensor.ndim) if axis not in axes]
        fused = tensor.fuse(axes, "all")
        shape = [np.prod([array.shape[a] for a in axes]), *(array.shape[a] for a in others)]
        names = ["all", *(tensor.names[axis] for axis in others)]
        assert fused.axis("all") == min(axes)
        assert_holds(fused.permute(names), array.transpose(axes + others).reshape(shape), names)
        assert_holds(fused.split("all").permute(tensor.names), array, tensor.names)


def test_select_take_and_put(cases):
    for rng, tensor, array in cases:
        axis = int(rng.integers(tensor.ndim))
        leg, size, names = tensor.names[axis], array.shape[axis], tensor.names
        before = (slice(None),) * axis
        part = slice(-2, None, -2)
        assert_holds(tensor.select({leg: part}), array[(*before, part)], names)
        if size:
            rest = [name for name in names if name != leg]
            assert_holds(tensor.select({leg: -1}), array[(*before, -1, ...)], rest)

        positions = rng.permutation(size)[:2]
        taken = array.take(positions, axis)
        assert_holds(tensor.take(leg, positions.tolist()), taken, names)
        chosen = tn.Tensor(positions, "pick", device=tensor.device)
        assert_holds(tensor.take(leg, chosen), taken, [n if n != leg else "pick" for n in names])

        values = random_array(rng, taken.shape, array.dtype)
        expected = array.copy()
        expected[(*before, positions)] = values
        source = tn.Tensor(values.T, names[::-1], device=tensor.device)
        assert_holds(tensor.put(leg, positions.tolist(), source), expected, names)
        assert_holds(tensor, array, names)


def test_enlarge_expand_and_squeeze(cases):
    for _, tensor, array in cases:
        expected = np.zeros((array.shape[0] + 2, *array.shape[1:]), array.dtype)
        expected[: len(array)] = array
        assert_holds(tensor.enlarge({"a": len(array) + 2}), expected, tensor.names)
        expanded = tensor.expand("y", "z")
        assert_holds(expanded.squeeze("y"), array[..., None], (*tensor.names, "z"))
        kept = [leg for leg in tensor.names if tensor.dim(leg) != 1]
        assert_holds(expanded.squeeze(), array.squeeze(), kept)


def test_noise_fills_only_the_new_elements(device):
    tensor = tn.ones({"a": 2, "b": 2}, dtype="complex64", device=device)
    grown = tensor.enlarge({"a": 9}, noise=0.01, seed=3).numpy()
    assert grown.dtype == np.complex64
    assert (grown[:2] == 1).all()
    assert 0 < np.abs(grown[2:].imag).min() <= np.abs(grown[2:]).max() < 0.015
    np.testing.assert_array_equal(tensor.enlarge({"a": 9}, noise=0.01, seed=3).numpy(), grown)


def test_longer_strings_are_not_cut(device):
    short, long = tn.Tensor(["a", "b"], "x", device=device), tn.Tensor(["left"], "x")
    assert short.put("x", [1], long).numpy().tolist() == ["a", "left"]
    assert long.put("x", [0], short.take("x", [0])).numpy().tolist() == ["a"]
    assert short.where(tn.Tensor([True, False], "x"), long.squeeze()).numpy()[1] == "left"
    assert tn.concatenate([short, long], "x").numpy().tolist() == ["a", "b", "left"]


@pytest.mark.parametrize("size", [2, 7])
def test_legs_adjacent_in_memory_fuse_without_a_copy(size):
    array = np.zeros((size,) * 4)
    tensor = tn.Tensor(array, list("abcd"), device="cpu").permute("c", "d", "a", "b")
    assert np.shares_memory(tensor.fuse(["b", "c"], "f").split("f").data, array)
    assert np.shares_memory(tensor.select({"d": 0}).fuse(["a", "b", "c"], "f").data, array)
    assert np.shares_memory(tensor.split("d", {"p": 1, "q": size}).data, array)
    assert not np.shares_memory(tensor.fuse(["c", "b"], "f").data, array)


@pytest.mark.parametrize(
    "operation",
    [
        lambda t: t.conj().permute("d", "outer").contiguous(),
        lambda t: t.rename({"outer": "d", "d": "outer"}).rename({"outer": "d", "d": "outer"}),
        lambda t: tn.ones({"d": 5}, device=t.device) * t,
        lambda t: t.astype("complex").to("cpu"),
        lambda t: t.sum("d"),
        lambda t: t.take("d", [1, 0]).enlarge({"d": 3}),
        lambda t: tn.contract(tn.ones({"d": 5, "e": 2}, device=t.device), t),
        lambda t: tn.contract(t, t, t, output="outer"),
        lambda t: tn.svd(t, "outer", max_dim=2).u,
        lambda t: tn.qr(t, "d")[1],
        lambda t: tn.stack([t, t], "n"),
        lambda t: tn.concatenate([t, t], "d"),
        lambda t: pickle.loads(pickle.dumps(t)),
    ],
)
def test_nested_fusions_survive_other_operations(operation, device):
    array = random_array(np.random.default_rng(0), (2, 3, 4, 5))
    tensor = tn.Tensor(array, ("a", None, "c", "d"), device=device)
    result = operation(tensor.fuse([1, "a"], "inner").fuse(["c", "inner"], "outer"))
    at = result.axis("outer")
    names = (*result.names[:at], "c", None, "a", *result.names[at + 1 :])
    shape = (*result.shape[:at], 4, 3, 2, *result.shape[at + 1 :])
    assert_holds(result.split("outer").split("inner"), result.numpy().reshape(shape), names)


def test_a_leg_that_was_resized_or_summed_is_no_longer_fused(device):
    fused = tn.ones({"a": 2, "b": 3}, device=device).fuse(["a", "b"], "f")
    plain = tn.ones({"g": 6, "f": 6}, device=device)
    for result in (
        fused.select({"f": slice(4)}),
        fused.enlarge({"f": 7}),
        tn.contract(fused, plain, pairs={"f": "g"}),
    ):
        with pytest.raises(tn.LegError, match="not fused"):
            result.split("f")


def test_fusing_in_fortran_order_and_splitting_again(device):
    array = np.arange(120.0).reshape(2, 3, 4, 5) * (1 + 2j)
    tensor = tn.Tensor(array, tuple("abcd"), device=device)
    inner = tensor.fuse(["b", "c"], "f", order="F")
    assert_holds(inner, array.reshape((2, 12, 5), order="F"), "afd")
    assert_holds(inner.split("f"), array, "abcd")
    assert_holds((2 * inner.fuse(["f", "d"], "g")).split("g").split("f"), 2 * array, "abcd")
    with pytest.raises(ValueError, match="'C' or 'F'"):
        tensor.fuse(["b", "c"], "f", order="A")
