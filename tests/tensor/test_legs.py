import numpy as np
import pytest

import tnsp_gpu as tn

LEGS = r"\(A.x=2, A.y=3, #2=4\)"


@pytest.fixture
def tensor(device):
    return tn.zeros((2, 3, 4), ("A.x", "A.y", None), device=device)


def test_a_leg_is_a_name_a_position_or_an_owner(tensor):
    assert [tensor.axis(leg) for leg in ("A.y", 2, -3, np.int64(1))] == [1, 2, 0, 1]
    assert tensor.dim("A.y") == 3
    assert tensor.permute(2, "A").names == (None, "A.x", "A.y")


def test_an_owner_is_a_whole_prefix_and_yields_to_a_leg_of_that_name(device):
    assert tn.zeros({"A.x": 1, "AB.x": 1}, device=device).sum("A").names == ("AB.x",)
    assert tn.zeros({"A.x": 1, "A": 1}, device=device).sum("A").names == ("A.x",)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda t: t.dim("z"), f"no leg 'z' in {LEGS}"),
        (lambda t: t.rename({"z": "w"}), f"no leg 'z' in {LEGS}"),
        (lambda t: t.sum(3), f"position 3 in {LEGS}"),
        (lambda t: t.permute("A.x", 2), f"leaves out A.y=3 of {LEGS}"),
        (lambda t: t.numpy("A.x", 0, 1), f"'A.x' of {LEGS} is listed twice"),
        (lambda t: t.select({"A.x": 0, 0: 1}), "listed twice"),
        (lambda t: t.enlarge({"A.x": 5, 0: 6}), "listed twice"),
        (lambda t: t.rename({0: ""}), "empty name"),
        (lambda t: tn.Tensor(t, ("a", "b")), r"2 names .* \(2, 3, 4\)"),
        (lambda t: t.select({"A.y": 3}), "index 3 is outside A.y=3"),
        (lambda t: t.take("A.y", [0, -4]), "index -4 is outside A.y=3"),
        (lambda t: t.squeeze("A.x"), LEGS),
        (lambda t: t.split("A.y"), "A.y=3 .* is not fused"),
        (lambda t: t.split("A.y", {"p": 2, "q": 2}), "cannot split A.y=3"),
        (lambda t: t.enlarge({"A.y": 2}), f"cannot enlarge {LEGS}"),
        (lambda t: t + t.select({"A.y": slice(1)}), "'A.y' has sizes 3 and 1"),
        (lambda t: t + t.rename({0: None}), "unnamed legs"),
        (lambda t: t.scale(t.expand("z")), "'z'"),
        (lambda t: t.trace({"A.x": "A.y"}), "A.x=2 .* A.y=3"),
        (lambda t: t.select({0: slice(0)}).max(), "A.x=0"),
        (lambda t: tn.stack([t, t.sum(0)], "n"), "same legs"),
        (lambda t: tn.svd(t, "B"), f"no leg 'B' in {LEGS}"),
        (lambda t: tn.svd(t, "A.x", batch="A.x"), "listed twice"),
        (lambda t: tn.eigh(t, "A"), "size 6 .* size 4"),
        (lambda t: tn.inv(t, "A.x"), "size 2 .* size 12"),
    ],
)
def test_errors_name_the_legs_and_sizes(tensor, work, message):
    with pytest.raises(tn.LegError, match=message):
        work(tensor)


@pytest.mark.parametrize(
    "work",
    [
        lambda t, array: t.axis(1.0),
        lambda t, array: t.axis(True),
        lambda t, array: t.rename({0: 5}),
        lambda t, array: t + array,
        lambda t, array: array * t,
        lambda t, array: t @ array,
        lambda t, array: (t > 0) & array,
        lambda t, array: (t > 0) | array,
        lambda t, array: t.where(array > 0),
        lambda t, array: t.scale(array),
        lambda t, array: t.allclose(array),
        lambda t, array: t.put(0, [0, 1], array),
        lambda t, array: tn.contract(array, t),
        lambda t, array: tn.inner(t, array),
        lambda t, array: tn.stack([t, array], "n"),
        lambda t, array: tn.direct_product(array, array),
        lambda t, array: tn.svd(array, 0),
        lambda t, array: tn.lanczos(lambda v: v, array),
        lambda t, array: tn.lanczos(lambda v: array, t + 1),
    ],
)
def test_an_argument_of_the_wrong_kind_is_a_type_error(tensor, work):
    with pytest.raises(TypeError):
        work(tensor, np.zeros(tensor.shape))
