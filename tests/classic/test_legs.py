"""Names, fusing, ordering, cutting and joining."""

import numpy as np
import pytest
from support.classic import assert_is

from tnsp_gpu import LegError
from tnsp_gpu.classic import Tensor, contract, expm


def test_every_form_of_set_name(make):
    tensor, _ = make((2, 3, 4))
    assert not tensor.ifName()
    for arguments, names in [
        ((2, "A.right"), "A.1 A.right A.3"),
        (("B",), "B.1 B.right B.3"),
        ((3, "C"), "B.1 B.right C.3"),
        (("B.right  ", "D.up  "), "B.1 D.up C.3"),
        (("D", "B"), "B.1 B.up C.3"),
        (("B", "Q"), "Q.1 Q.up C.3"),
        (("Q.up", "R"), "Q.1 R.up C.3"),
        ((["A.x", "AB.y", "A." + "z" * 30],), "A.x AB.y A." + "z" * 30),
    ]:
        tensor.setName(*arguments)
        assert tensor.outName() == names.split()
    assert (tensor.getName(2), tensor.outTensorName(2), tensor.outDimName(2)) == ("AB.y", "AB", "y")
    assert (tensor.FindOrder("AB.y"), tensor.NameOrder("A.y"), tensor.dim("AB.y")) == (2, 0, 3)
    tensor.cleanName()
    assert tensor.names == (None,) * 3


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda t: t.setName("A.x", "B.y"), "no leg 'A.x'"),
        (lambda t: t.setName("Z", "B"), "no leg of the owner 'Z'"),
        (lambda t: t.setName("B.x"), "would have one name"),
        (lambda t: t.setName(0, "B.x"), "count from 1"),
        (lambda t: t.setName(1, "B."), "'owner.leg' or 'owner'"),
        (lambda t: t.FindOrder("A.x"), "no leg"),
        (lambda t: t.permute([0, 1, 2]), "count from 1"),
        (lambda t: t.permute([2, 1]), "leaves out leg 3"),
        (lambda t: t.permute([1, 1, 2]), "twice"),
        (lambda t: t.fuse(3), "no leg 4"),
        (lambda t: t.fuse(3, 2), "comes before"),
        (lambda t: t.split(1), "cannot be cut"),
        (lambda t: t.resetdim([5, 5]), "do not fill"),
        (lambda t: t.killLeg(1, "kill"), "size 1"),
        (lambda t: t.T(), "only a matrix"),
        (lambda t: t.subTensor(2, [2, 4]), "not within 1 to 3"),
        (lambda t: t.enLarge(2, 2, 0.1), "cannot enlarge"),
        (lambda t: t.RPaste(t.p([1, 3, 2])), "other legs differ"),
    ],
)
def test_misuse_is_an_error_and_changes_nothing(misuse, message, make):
    tensor, array = make((2, 3, 4), "A")
    with pytest.raises(LegError, match=message):
        misuse(tensor)
    assert_is(tensor, array, "A.1 A.2 A.3")


def test_repeated_names_are_kept_but_not_guessed_between(make):
    tensor, _ = make((2, 3, 4), "A")
    square = contract(tensor, "A.2", tensor, "A.2")
    assert (square.outName(), square.FindOrder("A.3")) == (["A.1", "A.3"] * 2, 2)
    with pytest.raises(LegError, match="fits several legs"):
        contract(square, "A.1", tensor, "A.1")


def test_fusing_is_column_major_and_splitting_restores_the_names(make):
    tensor, array = make((2, 3, 4, 5), "A")
    tensor.fuse(1, 3)
    assert_is(tensor, array.reshape((24, 5), order="F"))
    assert tensor.names == (None, "A.4")
    with pytest.raises(LegError, match="fused into leg 1"):
        tensor.dim("A.2")
    tensor.split(1, 2)
    tensor.fuse(2)
    assert_is(tensor, array.reshape((6, 20), order="F"))
    tensor.permute([2, 1])
    tensor.split(2)
    tensor.split("A.3")
    assert_is(tensor, array.transpose(2, 3, 0, 1), "A.3 A.4 A.1 A.2")
    tensor.fuse("A.4", "A.1")
    tensor.fuse(1, 2)
    tensor.split()
    assert_is(tensor, array.transpose(2, 3, 0, 1), "A.3 A.4 A.1 A.2")
    tensor.resetdim([10, 12])
    assert_is(tensor, array.transpose(2, 3, 0, 1).reshape((10, 12), order="F"), "")


def test_a_fusion_survives_other_operations(make, tmp_path):
    tensor, _ = make((2, 3, 3, 2), "A")
    tensor.fuse(1, 2)
    tensor.fuse(2, 3)
    tensor.write(tmp_path / "fused.txt")
    tensor.read(tmp_path / "fused.txt")
    u, _, v = tensor.SVDTensor()
    for result in (tensor * 2, tensor * tensor, u * v, expm(tensor), tensor.invTensor()):
        result.split()
        assert (result.dim(), result.outName()) == ([2, 3, 3, 2], ["A.1", "A.2", "A.3", "A.4"])


def test_every_way_to_reorder(make):
    tensor, array = make((2, 3, 4, 5), "A")
    tensor.setName(2, "B")
    tensor.setName(4, "B")
    for copying, in_place, argument, axes in [
        (Tensor.p, Tensor.permute, [2, 3, 1, 4], (1, 2, 0, 3)),
        (Tensor.p, Tensor.permute, ["B.4", "A.1", "B.2", "A.3"], (3, 0, 1, 2)),
        (Tensor.pf, Tensor.forward, np.array([4, 2]), (3, 1, 0, 2)),
        (Tensor.pf, Tensor.forward, "B", (1, 3, 0, 2)),
        (Tensor.pb, Tensor.backward, ["A.3", "A.1"], (1, 3, 2, 0)),
        (Tensor.pb, Tensor.backward, 2, (0, 2, 3, 1)),
    ]:
        changed = Tensor(tensor)
        in_place(changed, argument)
        for result in (changed, copying(tensor, argument)):
            assert_is(result, array.transpose(axes), " ".join(tensor.names[a] for a in axes))
    assert_is(tensor.pi(3), array.transpose(1, 2, 0, 3))
    assert_is(tensor.pbi(2), array.transpose(0, 3, 1, 2))
    assert_is(tensor.con(), array.conj(), "A.1 B.2 A.3 B.4")
    assert_is(tensor.H(), array.T.conj(), "B.4 A.3 B.2 A.1")
    assert_is(tensor.Hn(), array.T.conj(), "B+.4 A+.3 B+.2 A+.1")
    assert_is(tensor.Hn().Hn(), array, "A.1 B.2 A.3 B.4")


@pytest.mark.parametrize(
    ("arguments", "names"), [((), "A.2"), ((3,), "A.2 A.3"), (("A.3", "kill"), "A.1 A.2 A.4")]
)
def test_dropping_legs_of_size_one(arguments, names, make):
    tensor, array = make((1, 3, 1, 1), "A")
    tensor.killLeg(*arguments)
    assert_is(tensor, array.reshape([3 if name == "A.2" else 1 for name in names.split()]), names)


def test_sub_tensors(make):
    tensor, array = make((2, 3, 4), "A")
    assert_is(tensor.subTensor(2, 3), array[:, 2], "A.1 A.3")
    assert_is(tensor.subTensor("A.2", 3, True), array[:, 2:], "A.1 A.2 A.3")
    assert_is(tensor.subTensor("A.3", [2, 3]), array[:, :, 1:3], "A.1 A.2 A.3")
    assert_is(Tensor([4, 5]).subTensor(1, 2), [5])
    matrix, array = make((3, 4), "M")
    for code, part in [
        ([-1, 2], array[1]),
        ([-2, 4], array[:, 3]),
        ([-1, 2, 3], array[1:]),
        ([-2, 2, 2], array[:, 1:2]),
        ([-3, 3, 5], array.ravel("F")[2:5]),
        ([1, 2, 2, 4], array[:2, 1:]),
    ]:
        assert_is(matrix.subTensor(code), part, "")


def test_joining(make):
    (a, x), (b, y), (vector, z) = make((2, 3), "A"), make((2, 3), "B", "float32"), make((3,), "V")
    assert_is(a.RPaste(b), np.vstack([x, y]), "A.1 A.2")
    assert_is(a.CPaste(b), np.hstack([x, y]), "A.1 A.2")
    assert_is(vector.RPaste(vector * 2), [z, 2 * z], "0.1 V.1")
    assert_is(vector.CPaste(vector * 2), [*z, *2 * z], "V.1")
    assert_is(a.addRow(b), [x, y], "0.1 A.1 A.2")
    assert_is(a.addCol(b).addCol(a), np.dstack([x, y, x]), "A.1 A.2 0.3")
    assert_is(a.addRow(vector), [*x, z])
    a.paste(b, True)
    a.paste(a, False)
    assert_is(a, np.block([[x, x], [y, y]]))


def test_enlarging(make):
    tensor, array = make((2, 3), "A", "float64")
    assert_is(tensor.enLargeTensor("A.2", 5, 0), np.pad(array, ((0, 0), (0, 2))), "A.1 A.2")
    tensor.enLarge([9, 9], 0.01)
    noise = tensor.numpy() - np.pad(array, ((0, 7), (0, 6)))
    assert not noise[:2, :3].any()
    assert -0.01 <= noise.min() < -0.005 < 0.005 < noise.max() <= 0.01
