"""Types, assignment, pointers, elements and random numbers."""

import copy
import pickle

import numpy as np
import pytest
from support.classic import assert_is

import tnsp_gpu as tn
from tnsp_gpu import classic
from tnsp_gpu.classic import Tensor, eye, generate, pauli_matrix, zeroTen

SPELLINGS = [
    (1, "int32", "integer"),
    (2, "float32", "real real*4 real(kind=4)"),
    (3, "float64", "double real*8 real(kind=8)"),
    (4, "complex64", "complex complex*8 complex(kind=4)"),
    (5, "complex128", "complex*16 complex(kind=8)"),
    (6, "bool", "logical"),
    (7, "str", "character"),
]


@pytest.mark.parametrize(("code", "dtype", "spellings"), SPELLINGS)
def test_every_spelling_of_every_type(code, dtype, spellings, device):
    for spelling in spellings.split():
        allocated, pinned = Tensor(), Tensor()
        allocated.allocate([2, 3], spelling.ljust(20))
        pinned.setType(spelling)
        pinned.assign(np.ones((2, 3)))
        for tensor in (allocated, pinned, generate([2, 3], spelling), zeroTen([2, 3], spelling)):
            assert (tensor.getType(), tensor.getclassType()) == (code, spellings.split()[-1])
            assert (tensor.dim(), tensor.getRank(), tensor.getTotalData()) == ([2, 3], 2, 6)
            assert tensor.pointer().dtype.type is np.dtype(dtype).type
            assert tensor.device == ("cpu" if dtype == "str" else device)


@pytest.mark.parametrize(("code", "dtype", "_"), SPELLINGS)
def test_a_type_can_be_given_by_its_code(code, dtype, _):
    pinned = Tensor()
    pinned.setType(code)
    pinned.allocate([2])
    for tensor in (pinned, generate([2], code), zeroTen([2], np.int32(code))):
        assert tensor.numpy().dtype.type is np.dtype(dtype).type


def test_what_is_no_type_is_refused():
    for code in (0, 8):
        with pytest.raises(tn.DTypeError, match="from 1 to 7"):
            Tensor().setType(code)
    with pytest.raises(TypeError, match="setName"):
        Tensor([1.0], ["A.x"])


def test_a_pinned_type_converts_and_a_dynamic_one_follows(make):
    source, array = make((2, 3), "A", "float64")
    target = Tensor(datatype="integer")
    assert not target.getFlag()
    assert_is(target.assign(source * 3), np.trunc(array * 3), "A.1 A.2")
    target *= 0.5
    target.allocate([2], "double")
    target.empty()
    assert (target.getType(), target.getFlag(), target.getRank()) == (1, False, 0)
    target.Dynamic()
    assert classic.assign(target, source).getType() == 3
    target.static()
    assert target.assign(2 + 0j).getType() == 3
    assert (target.dim(), (target * 1j).getType()) == ([1], 5)
    target.setType("complex")
    assert (target.getType(), target.zi(1)) == (4, 2)
    assert Tensor(2**40, "double").di(1) == 2**40
    assert not target.assign(Tensor()).getFlag()


def test_nothing_is_lost_in_silence():
    target = Tensor([1.0], "real")
    with pytest.raises(tn.DTypeError, match="imaginary part"):
        target.assign([1, 1e-3j])
    with pytest.raises(tn.DTypeError, match="imaginary part"):
        target.setValue(1, 1j)
    with pytest.raises(tn.DTypeError, match="imaginary part"):
        Tensor(1j).di(1)
    for value, datatype in (
        (1e200, "real"),
        (1e200j, "complex"),
        (2**31, None),
        (np.nan, "integer"),
    ):
        with pytest.raises(OverflowError):
            Tensor(value, datatype)
    assert_is(target, [1])
    assert np.isinf(target.assign(np.inf).si(1))


def test_a_pointer_is_the_column_major_memory(make):
    tensor, array = make((2, 3, 4))
    before = Tensor(tensor)
    flat = tensor.pointer(1)
    flat[1 + 2 * 2] = 7
    assert tensor.zi([2, 3, 1]) == tensor.zi(6) == tensor.i(2, 3, 1).item() == 7
    assert_is(before, array)
    tensor.fuse(1, 2)
    assert (tensor.pointer().shape, tensor.pointer().flags.f_contiguous) == ((6, 4), True)
    assert (tensor.pointer(3).shape, tensor.pointer(1).shape) == ((6, 4, 1), (24,))
    tensor.pointer()[0, 1] = 8
    tensor.setValue([1, 3], 9)
    assert (complex(flat[6]), complex(flat[12])) == (8, 9)
    tensor.zero()
    assert complex(flat[6]) == 0


@pytest.mark.parametrize(
    "derive",
    [
        Tensor,
        Tensor.con,
        Tensor.core,
        Tensor.T,
        Tensor.i,
        copy.copy,
        copy.deepcopy,
        np.array,
        classic.dble,
        lambda t: Tensor().assign(t),
        lambda t: Tensor().RPaste(t),
        lambda t: t.subTensor(1, 1),
        lambda t: t.enLargeTensor(1, 2),
        lambda t: t.to(t.device),
        lambda t: pickle.loads(pickle.dumps(t)),
    ],
)
@pytest.mark.parametrize("points_first", [True, False])
def test_a_write_reaches_no_other_tensor(derive, points_first):
    array = np.ones((2, 2), order="F")
    tensor = Tensor(array)
    if points_first:
        tensor.pointer()
    derived = derive(tensor)
    tensor.pointer()[...] = 5
    assert (Tensor(derived).numpy() == 1).all()
    assert (array == 1).all()


def test_elements_and_ranges_count_from_one():
    tensor, expected = zeroTen([3, 4], "integer"), np.zeros((3, 4))
    tensor.setValue(range(12))
    expected[:] = np.arange(12).reshape(4, 3).T
    assert (tensor.ii([2, 3]), tensor.which(7), tensor.which(99)) == (7, 8, 0)
    tensor.setValue([3, 1], 0.5)
    tensor.setValue([4, 5], [-1, -2])
    tensor.setValue([[2, 3], [3, 4]], [[21, 22], [23, 24]])
    tensor.setValue([1, 1, 3, 4], 9)
    expected[2, 0], expected[:2, 1], expected[1:, 2:], expected[0, 2:] = (
        0.5,
        (-1, -2),
        [[21, 22], [23, 24]],
        9,
    )
    assert_is(tensor, expected)
    np.testing.assert_array_equal(tensor.si(), expected.ravel("F").astype("float32"), strict=True)
    tensor.sort()
    assert_is(tensor.i(), np.sort(expected.ravel()))
    for position in (0, 13, [4, 1], [1, 0], [1, 1, 1]):
        with pytest.raises(tn.LegError):
            tensor.i(position)
    with pytest.raises(tn.LegError, match="do not fit"):
        tensor.setValue(np.ones((4, 3)))


def test_strings_logicals_and_complex_order():
    words = Tensor(["b", "c", "a"])
    words.setValue(2, "a longer one")
    words.pointer()[0] = "z" * 100
    words.sort()
    assert (words.ai(2), len(words.ai(3)), words.which("a")) == ("a longer one", 100, 1)
    assert Tensor([[True, False]]).li([1, 2]) is False
    numbers = Tensor([3 + 0j, -1 + 9j, 2 - 9j])
    numbers.sort()
    assert_is(numbers, [-1 + 9j, 2 - 9j, 3])


def test_identities_and_pauli_matrices(make):
    tensor, array = make((2, 2), "A")
    assert_is(eye(tensor), np.diag(array.ravel("F")), "")
    assert_is(eye(2, 3), np.eye(2, 3))
    tensor.eye()
    assert_is(tensor, np.eye(2), "A.1 A.2")
    x, y, z = Tensor(datatype="real"), Tensor(), Tensor()
    pauli_matrix(x, y, z, 0.5)
    assert (x.getType(), z.getType(), y.zi([1, 2]), z.di([2, 2])) == (2, 5, -0.5j, -0.5)
    assert_is(pauli_matrix()(1), [[0, 1], [1, 0]])
    assert pauli_matrix(0.5) == (x, y, z)


def test_random_values_have_the_ranges_of_the_original():
    default = generate([500]).numpy()
    assert default.dtype == np.complex128
    for part in (default.real, default.imag):
        assert 0 <= part.min() < 0.02 < 0.98 < part.max() < 1
    assert set(generate([200], [-1, 2], "integer").ii()) == {-1, 0, 1, 2}
    assert generate([50], [1, 1 + 2e-7], "real").dmax() < 1 + 2e-7
    assert 0.4 < generate([500], "logical").li().mean() < 0.6
    assert {len(word) for word in generate([9], "character").ai()} == {3}
    tensor = zeroTen([50], "real")
    tensor.random([-3, -2])
    assert -3 <= tensor.smin() < tensor.smax() < -2

    classic.set_seed(0)
    first = classic.randomnumber(), generate([3])
    classic.set_seed(classic.out_randomseed())
    assert first == (classic.randomnumber(), generate([3]))


def test_to_and_from_the_core(make, device):
    tensor, array = make((2, 3, 4), "A")
    tensor.fuse(2, 3)
    core = tensor.core()
    assert (core.split(1).names, core.device) == (("A.1", "A.2", "A.3"), device)
    back = Tensor(core)
    back.split()
    assert_is(back, array, "A.1 A.2 A.3")
    assert Tensor(array, device="cpu").device == tensor.to("cpu").device == "cpu"
    assert "Tensor(A.1=2, [A.2=3 A.3=4]) complex(kind=8)" in repr(tensor)


def test_results_of_a_subclass_keep_its_class_and_attributes():
    class Site(Tensor):
        pass

    site = Site(np.eye(2))
    site.place = (1, 2)
    assert [(type(t), t.place) for t in (site * site, site.SVDTensor()(1))] == [(Site, (1, 2))] * 2


def test_an_empty_tensor_says_so():
    for use in (Tensor.norm, Tensor.pointer, lambda t: t.setName("A"), lambda t: t * eye(2)):
        with pytest.raises(ValueError, match="empty; assign or allocate"):
            use(Tensor())
    with pytest.raises(tn.LegError, match="size 1 or more"):
        generate([2, 0])


def test_one_read_does_not_convert_the_next(tmp_path):
    path, tensor = tmp_path / "tensors.txt", Tensor()
    tn.write_tnsp(path, [Tensor(value) for value in (1, 2.5, 0.5 + 1j, 3.5, 4)])
    with path.open() as unit:
        for expected in (1, 2.5, 0.5 + 1j, 3.5):
            tensor.read(unit)
            assert_is(tensor, [expected])
        assert tensor.assign(7).getType() == 3
        tensor.setType("double")
        tensor.read(unit)
    assert (tensor.getType(), tensor.di(1)) == (3, 4)


def test_files_are_read_one_tensor_after_another(make, tmp_path, capsys):
    (first, array), path = make((2, 3), "A"), tmp_path / "tensors.txt"
    with path.open("w") as unit:
        first.write(unit, "a title")
        Tensor().writeinfo(unit)
        Tensor([1, 2]).write(unit)
        unit.write("1 2 3\n4 5 6\nthe end\n")
    a, b, c, matrix = Tensor(), Tensor(1), Tensor(datatype="real"), zeroTen([2, 3], "double")
    with path.open() as unit:
        for tensor in (a, b, c):
            tensor.read(unit)
        matrix.readData(unit)
        assert unit.readline() == "the end\n"
        with pytest.raises(tn.TNSPFileError, match="cut short"):
            a.read(unit)
    assert_is(a, array, "A.1 A.2")
    assert_is(matrix, [[1, 2, 3], [4, 5, 6]])
    assert (a.assign(1).getType(), b.getFlag(), c.getType()) == (5, False, 2)
    with pytest.raises(TypeError, match="in place of a unit"):
        a.write(6)
    matrix.print()
    assert "[[1. 2. 3.]\n [4. 5. 6.]]" in capsys.readouterr().out
