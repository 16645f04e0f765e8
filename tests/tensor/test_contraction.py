from itertools import permutations

import numpy as np
import pytest
from support.tensors import (
    LAYOUTS,
    NUMERIC,
    assert_close,
    assert_holds,
    einsum,
    random_array,
    random_sizes,
    random_tensor,
    shuffled,
)

import tnsp_gpu as tn


@pytest.mark.parametrize("dtype", NUMERIC)
def test_two_operands(dtype, device):
    rng = np.random.default_rng(NUMERIC.index(dtype))
    for _ in range(120):
        sizes = random_sizes(rng, "abcdefg"[: rng.integers(8)])
        roles = {leg: rng.choice(list("lrsb")) for leg in sizes}
        left, right, output = (
            shuffled(rng, [leg for leg in sizes if roles[leg] in allowed])
            for allowed in ("lsb", "rsb", "lrb")
        )
        a, x = random_tensor(rng, {leg: sizes[leg] for leg in left}, dtype, device)
        b, y = random_tensor(rng, {leg: sizes[leg] for leg in right}, dtype, device)
        operands = [(x, left), (y, right)]
        result = tn.contract(a, b, output=output)
        assert (result.names, result.dtype, result.device) == (tuple(output), dtype, device)
        assert_close(result, einsum(operands, output), scale=10)

        free = [leg for leg in left + right if roles[leg] in "lr"]
        pairs = {leg: leg.upper() for leg in left if roles[leg] == "s"}
        result = tn.contract(a, b.rename(pairs), pairs=pairs)
        assert result.names == tuple(free)
        assert_close(result, einsum(operands, free), scale=10)
        assert_holds(a, x, left)
        assert_holds(b, y, right)


@pytest.mark.parametrize("count", [1, 3, 4, 5, 7, 9, 10, 16, 30])
def test_networks_with_hyperedges_scalars_and_separate_parts(count, device):
    rng = np.random.default_rng(count)
    for _ in range(25 if count < 8 else 4):
        sizes = random_sizes(rng, [f"n{n}" for n in range(rng.integers(count + 3))], count < 8)
        holders = {leg: rng.permutation(count)[: rng.choice([1, 2, 2, 2, 3])] for leg in sizes}
        output = shuffled(rng, [n for n in sizes if len(holders[n]) == 1 or rng.random() < 0.1])
        tensors, operands = [], []
        for position in range(count):
            legs = {leg: sizes[leg] for leg in shuffled(rng, sizes) if position in holders[leg]}
            dtype = rng.choice(["float64", "complex128"])
            tensor, array = random_tensor(rng, legs, dtype, device)
            tensors.append(tensor)
            operands.append((array, legs))
        result = tn.contract(*tensors, output=output)
        assert result.names == tuple(output)
        assert_close(result, einsum(operands, output), roundings=1e4)


@pytest.mark.parametrize("count", [5, 12])
def test_networks_that_share_nothing_everything_or_an_empty_leg(count, device):
    values = random_array(np.random.default_rng(0), (count, 2))
    vectors = [tn.Tensor(row, "x", device=device) for row in values]
    assert_close(tn.contract(*vectors, output="x"), values.prod(0))
    assert_close(tn.contract(*vectors, output=()), values.prod(0).sum())
    assert_close(tn.contract(*(v.select({"x": 0}) for v in vectors)), values[:, 0].prod())
    assert_close(tn.contract(*(v.select({"x": slice(0)}) for v in vectors), output=()), 0)
    apart = tn.contract(*(v.rename({"x": None}) for v in vectors))
    assert_close(apart, einsum([(row, [n]) for n, row in enumerate(values)], range(count)))


def test_unnamed_legs_are_joined_only_by_position(device):
    rng = np.random.default_rng(0)
    x, y = random_array(rng, (2, 3, 4)), random_array(rng, (4, 2))
    a, b = tn.Tensor(x, device=device), tn.Tensor(y, device=device)
    assert_close(tn.contract(a, b), np.multiply.outer(x, y))
    assert_close(tn.contract(a, b, pairs={0: 1, -1: 0}), np.einsum("ijk,ki->j", x, y))
    result = tn.contract(a, b.named("B"), pairs=[(2, "B.1")], output=(None, "B.2", None))
    assert_close(result, np.einsum("ijk,kl->ilj", x, y))
    assert tn.inner(a, a * 1j) == pytest.approx(1j * np.vdot(x, x))


def test_a_paired_leg_frees_its_name(device):
    x, y = random_array(np.random.default_rng(0), (2, 3, 3))
    a, b = tn.Tensor(x, ("i", "j"), device=device), tn.Tensor(y, ("k", "j"), device=device)
    result = tn.contract(a, b, pairs={"j": "k"})
    assert result.names == ("i", "j")
    assert_close(result, x @ y)


def test_pairs_among_many_operands_may_be_traces(device):
    rng = np.random.default_rng(0)
    a, x = random_tensor(rng, {"a": 2, "b": 3, "c": 2}, "int32", device)
    b, y = random_tensor(rng, {"d": 3, "e": 4}, "complex64", device)
    c, z = random_tensor(rng, {"e": 4, "f": 2}, "float32", device)
    result = tn.contract(a, b, c, pairs={"a": "c", "d": "b"})
    assert result.dtype == np.complex64
    assert_close(result, np.einsum("aba,be,ef->f", x, y, z))


def test_look_alike_contractions_do_not_share_a_plan(device):
    rng = np.random.default_rng(0)
    for dtype in ("float64", "complex64", "int64"):  # equal strides in bytes
        for layout in LAYOUTS:
            a, x = random_tensor(rng, dict.fromkeys("abc", 3), dtype, device, layout)
            b, y = random_tensor(rng, dict.fromkeys("def", 3), dtype, device, layout)
            for left, right in permutations(range(3), 2):
                expected = np.tensordot(x, y, (left, right))
                assert_close(tn.contract(a, b, pairs={left: right}), expected)
            for names in permutations("abc"):
                for output in ("", "a", "ab", "ba"):
                    result = tn.contract(a, tn.Tensor(b, names), output=list(output))
                    assert result.dtype == dtype
                    assert_close(result, einsum([(x, "abc"), (y, names)], output), scale=10)


def test_the_result_is_new_memory():
    a = tn.ones({"x": 3}, device="cpu")
    assert not np.shares_memory(tn.contract(a, tn.ones((), device="cpu")).data, a.data)


def test_inner_conjugates_its_first_operand(device):
    x, y = random_array(np.random.default_rng(0), (2, 3, 3))
    a, b = tn.Tensor(x, ("i", "j"), device=device), tn.Tensor(y, ("j", "i"), device=device)
    assert tn.inner(a, b) == pytest.approx(np.vdot(x, y.T))


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda a, b: tn.contract(a, b, pairs={"i": "k"}), r"i=2 of \(i=2, j=3\) with leg k=4"),
        (lambda a, b: tn.contract(a, b.select({"j": slice(1)})), "j=3 .* j=1"),
        (lambda a, b: tn.contract(a, b, pairs={"z": "k"}), r"no leg 'z' in \(i=2, j=3\)"),
        (lambda a, b: tn.contract(a, b, pairs=[("j", "j"), (1, 0)]), "j=3 .* paired twice"),
        (lambda a, b: tn.contract(a, b, pairs=("j", "j")), "two legs"),
        (lambda a, b: tn.contract(a, b, output=("i", "z")), "'z'"),
        (lambda a, b: tn.contract(a, b, output="i"), "leaves out leg k=4"),
        (lambda a, b: tn.contract(a, b, output=("i", "k", "i")), "'i'"),
        (lambda a, b: tn.contract(a, b, b, pairs={"i": "k"}), "'k' is on 2"),
        (lambda a, b: a @ a.permute("j", "i"), "two legs named 'i'"),
        (lambda a, b: tn.inner(a, b), "same legs"),
    ],
)
def test_errors_name_the_legs_and_sizes(work, message, device):
    with pytest.raises(tn.LegError, match=message):
        work(tn.ones({"i": 2, "j": 3}, device=device), tn.ones({"j": 3, "k": 4}, device=device))
