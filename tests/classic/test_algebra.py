"""Operators, products, reductions and decompositions, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.linalg
from support.classic import assert_is
from support.tensors import assert_close

import tnsp_gpu as tn
from tnsp_gpu import classic
from tnsp_gpu.classic import Tensor, contract, expm, eye, pauli_matrix


def test_every_form_of_contract(make):
    (a, x), (b, y) = make((2, 3, 4), "A"), make((4, 5, 3), "B")
    assert_is(contract(a, 2, b, 3), np.einsum("ijk,lmj->iklm", x, y), "A.1 A.3 B.1 B.2")
    expected = np.einsum("ijk,kmj->im", x, y)
    assert_is(contract(a, [3, 2], b, ["B.1", "B.3"]), expected, "A.1 B.2")
    assert_is(contract(a, [1, 2, 3], a, [1, 2, 3]), [(x * x).sum()], "")
    b.setName("B.1", "A.3")
    b.setName("B.3", "A.2")
    assert_is(contract(a, b), expected, "A.1 B.2")
    for target, operands in [
        (Tensor(), (a, [3, 2], b, [1, 3])),
        (Tensor(), (a, b)),
        (Tensor(a), ([3, 2], b, [1, 3])),
        (Tensor(b), (a, [3, 2], [1, 3])),
        (Tensor(a), (b,)),
    ]:
        target.contract(*operands)
        assert_is(target, expected, "A.1 B.2")
    assert_is(a, x, "A.1 A.2 A.3")


def test_mismatched_shapes_are_errors(make):
    a, b = make((3, 4), "A")[0], make((4, 3), "B")[0]
    for misuse in (
        lambda: contract(a, [1, 2], b, [1, 2]),
        lambda: contract(a, [1, 2], b, 2),
        lambda: contract(a, b),
        lambda: a + b,
        lambda: a - b,
        lambda: a * a,
        lambda: a / b,
        lambda: a.x(b),
        lambda: a < b,
        lambda: a**2,
        a.trace,
        a.eig,
        a.invTensor,
        lambda: expm(a),
        lambda: a.kron(b).xx(a),
        lambda: a.linequ(b),
    ):
        with pytest.raises(tn.LegError):
            misuse()


def test_products(make):
    (a, x), (b, y), (c, z) = make((2, 3), "A"), make((4, 5), "B"), make((3, 2, 2))
    assert_is(a * c, np.tensordot(x, z, 1), "A.1 0.2 0.3")
    assert_is(a * a.H(), x @ x.conj().T, "A.1 A.1")
    assert_is(a.xx(b), np.einsum("ik,jl->ijkl", x, y), "A.1 B.1 A.2 B.2")
    assert_is(classic.xx([1, 2], b), np.einsum("i,jl->ijl", [1, 2], y))
    assert_is(a.xx([1, 2]), np.einsum("ik,j->ijk", x, [1, 2]))
    assert_is(a.mxx(b), np.kron(y, x))
    assert_is(a.kron(b), np.multiply.outer(x, y), "A.1 A.2 B.1 B.2")
    assert_is(a.x(a * 1j), [1j * np.vdot(x, x)])
    assert_is(a.dot(a), [(x * x).sum()])
    assert_is(a * a.norm(), x * np.linalg.norm(x), "A.1 A.2")
    assert_is(a.norm() * a, x * np.linalg.norm(x), "A.1 A.2")


def test_arithmetic_goes_by_position(make):
    a, x = make((3, 3), "A")
    assert_is(a + a.H(), x + x.conj().T, "A.1 A.2")
    assert_is(a.T() - a, x.T - x, "A.2 A.1")
    assert_is(1 - np.float64(2) * (-a + 1j) / a.i(2), 1 - 2 * (1j - x) / x[1, 0])
    assert_is(abs(a), abs(x))
    assert_is(2 / a.norm() ** 2, [2 / np.vdot(x, x).real])
    with pytest.raises(ZeroDivisionError):
        a / (a * 0).smax()


def test_tensors_mix_with_numpy(make):
    a, x = make((3, 3), "A")
    assert_close(np.log(a.norm()), [np.log(np.linalg.norm(x))])
    assert_close(np.abs(a), abs(x))
    assert_close(x.T - a, x.T - x)
    assert_is(np.complex64(2j) * a - x, (2j - 1) * x, "A.1 A.2")
    one, two = np.float64(1), Tensor(2.0)
    assert [float(t) for t in (one + two, one - two, one / two)] == [3, -1, 0.5]
    answers = [one == two, one != two, one < two, one <= two, one > two, one >= two]
    assert answers == [False, True, True, True, False, False]
    memory = scaled = x.copy()
    scaled /= a.norm()
    assert_close(memory, x / np.linalg.norm(x))
    for misuse in (lambda: x * a, lambda: np.abs(x, out=a)):
        with pytest.raises(TypeError):
            misuse()


def test_operators_also_go_by_their_fortran_and_core_names(make):
    a, x = make((3, 3))
    assert_is(a @ a.conj(), x @ x.conj())
    assert (a.eq(x), a.ne(x), a.eq(x.T), a.ne(x.T), a.eq(None)) == (True, False, False, True, False)
    two = Tensor(2)
    assert [(two.lt(n), two.le(n), two.gt(n), two.ge(n)) for n in (1, 2)] == [
        (False, False, True, True),
        (False, True, False, True),
    ]


def test_promotion():
    integer, single, double = Tensor([3]), Tensor([2], "real"), Tensor([2.0])
    results = [integer * single, single / 3, single * 0.1, single / single.smax(), integer * 2]
    assert [result.getType() for result in results] == [2, 2, 2, 2, 1]
    results = [integer / 2, single + double, classic.cmplx(single) + double, single * 1j]
    assert [result.getType() for result in results] == [3, 3, 5, 4]
    assert float(integer / 2) == 1.5


def test_comparisons(make):
    a, x = make((2, 2), "A")
    assert a == x + 4e-8
    assert a != x + 6e-8
    assert a != x.ravel()
    assert a != Tensor()
    assert Tensor(["a"]) == "a" != Tensor(1)
    assert Tensor(np.nan) != Tensor(np.nan)
    assert Tensor(np.inf) == np.inf > Tensor(2.0**40) == 2**40 > Tensor(1 + 0j)
    assert 1 < Tensor(2) <= Tensor(2.0) < 2.5 >= Tensor(2.5)
    assert a.norm() == pytest.approx(np.linalg.norm(x))
    assert f"{Tensor(2.5):.2f}" == "2.50"


def test_conversions():
    tensor = Tensor([-1.75 + 2j, 3 - 0.5j])
    tensor.setName("A")
    for convert, code, values in [
        (classic.int, 1, [-1, 3]),
        (classic.real, 2, [-1.75, 3]),
        (classic.dble, 3, [-1.75, 3]),
        (classic.aimag, 2, [2, -0.5]),
        (classic.dimag, 3, [2, -0.5]),
        (classic.cmplx, 4, [-1.75 + 2j, 3 - 0.5j]),
        (classic.conjg, 5, [-1.75 - 2j, 3 + 0.5j]),
        (classic.abs, 3, np.abs([-1.75 + 2j, 3 - 0.5j])),
    ]:
        assert convert(tensor).getType() == code
        assert_is(convert(tensor), values, "A.1")
    assert classic.dcmplx(classic.dble(tensor), classic.dimag(tensor)) == tensor
    assert (classic.char(Tensor(12)).ai(1), classic.dble(3), classic.dcmplx(1, 2)) == (
        "12",
        3,
        1 + 2j,
    )
    assert (classic.isnan(Tensor([1, np.nan])), classic.isnan(tensor)) == (True, False)
    assert (classic.sqrt(Tensor(9)), classic.max(Tensor([1, 2])), classic.min(3, Tensor(2))) == (
        3,
        2,
        2,
    )
    with pytest.raises(ValueError, match="no real square root"):
        classic.sqrt(Tensor(-1.0))


def test_reductions_and_their_prefixes():
    real, mixed = Tensor([[-5, 2.5], [0.1, 1]]), Tensor([-3 + 4j, 2 - 1j])
    assert (real.max().dim(), real.dmax(), real.imax(), real.dmin(), real.zmin()) == (
        [1],
        2.5,
        2,
        -5,
        -5,
    )
    assert real.smax("mina") == float(np.float32(0.1)) != real.dmax("mina") == 0.1
    assert (mixed.zmax(), mixed.dmin()) == (5, pytest.approx(5**0.5))
    selectors = ("maxa", "maxr", "minr", "maxi", "mini")
    assert [mixed.dmax(selector) for selector in selectors] == [5, 2, -3, 4, -1]
    assert (mixed.dnorm(), mixed.inorm2(), mixed.zsum()) == (pytest.approx(30**0.5), 30, -1 + 3j)
    assert (real.dtrace(), Tensor(7).itrace(), Tensor([1, 2]).sum().getType()) == (-4, 7, 1)


@pytest.mark.parametrize(
    ("sides", "rows", "columns"),
    [
        (("A", "B"), "A.1 A.3", "B.2 B.4"),
        (("B", "A"), "B.2 B.4", "A.1 A.3"),
        ((["B.4", "A.1"],), "B.4 A.1", "B.2 A.3"),
        ((["B.4", "A.1"], "r"), "B.4 A.1", "B.2 A.3"),
        ((["A.3"], "c"), "A.1 B.2 B.4", "A.3"),
        ((["A.3"], ["B.4", "B.2", "A.1"]), "A.3", "A.1 B.2 B.4"),
        (([4, 1],), "B.4 A.1", "B.2 A.3"),
    ],
)
def test_every_way_to_choose_the_rows(sides, rows, columns, make):
    tensor, array = make((2, 3, 4, 5))
    tensor.setName(["A.1", "B.2", "A.3", "B.4"])
    arranged = array.transpose([int(name[-1]) - 1 for name in f"{rows} {columns}".split()])
    count = len(rows.split())
    matrix = arranged.reshape(np.prod(arranged.shape[:count]), -1)
    u, s, v = tensor.SVDTensor(*sides)
    assert_is(s, scipy.linalg.svdvals(matrix), "")
    (q, r), (lower, right) = tensor.QRTensor(*sides), tensor.LQTensor(*sides)
    for a, b in ((u * eye(s), v), (q, r), (lower, right)):
        assert (a.outName(), b.outName()) == (
            [*rows.split(), f"0.{count + 1}"],
            ["0.1", *columns.split()],
        )
        assert b.dim(1) == min(matrix.shape)
        assert_is(a * b, arranged)
    legs = list(range(1, count + 1))
    assert_is(contract(q.con(), legs, q, legs), np.eye(min(matrix.shape)))
    assert_is(tensor.SVDTensor(*sides, 2)(2), s.numpy()[:2])


def test_decompositions_of_a_matrix(make):
    matrix, array = make((3, 5))
    values = scipy.linalg.svdvals(array)
    u, s, v = Tensor(), Tensor(), Tensor()
    matrix.SVDroutine(u, s, v, 2)
    assert (matrix - u * eye(s) * v).dnorm() == pytest.approx(values[2])
    assert_is(matrix.SVDTensor(cutoff=99)(2), values)
    assert_is(matrix.QRTensor()(2), np.triu(matrix.QRTensor()(2).numpy()), "")
    assert_is(matrix.LQTensor()(1), np.tril(matrix.LQTensor()(1).numpy()), "")
    with pytest.raises(IndexError, match="from 1 to 3"):
        matrix.SVDTensor()(0)
    with pytest.raises(TypeError, match="whole number"):
        matrix.SVDTensor(1e-8)
    with pytest.raises(ValueError, match="number of values to keep"):
        matrix.SVDTensor(0)


def test_sides_must_cover_the_legs_once(make):
    tensor, _ = make((2, 2, 2))
    tensor.setName(["r.1", "c.2", "C.3"])
    for sides in ((), ("r", "c"), ("r", "r"), ("r", "Z"), ([1, 2, 3],), ([1], [1, 2])):
        with pytest.raises(tn.LegError):
            tensor.SVDTensor(*sides)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_eig_gives_true_eigenvectors(dtype, make):
    matrix, array = make((5, 5), "M", dtype)
    values, vectors = matrix.eig(True)
    assert_is(matrix * vectors, vectors.numpy() * values.numpy(), "M.1 0.2")
    assert_close(values.numpy().real, np.sort(np.linalg.eigvals(array).real))
    assert_close(np.linalg.norm(vectors.numpy(), axis=0), np.ones(5))
    (alone,) = matrix.eig()
    assert alone == values == Tensor(matrix.eig()) == np.asarray(matrix.eig())
    assert matrix.eig().dim() == [5]


def test_eigenvalues_alone_calculate_as_a_tensor_and_several_results_do_not(make):
    matrix, array = make((3, 3))
    values, expected = matrix.eig(), np.sort_complex(np.linalg.eigvals(array))
    assert_is(values * 2, 2 * expected)
    assert_is(2 * values - values / 4, 1.75 * expected)
    assert_is(values + values, 2 * expected)
    assert_is(1j + abs(values) + -values, 1j + abs(expected) - expected)
    assert_is(1 - values, 1 - expected)
    assert Tensor(expected) == values == Tensor(expected)
    assert (values != expected, values != 2 * expected) == (False, True)
    for misuse in (lambda qr: qr * 2, lambda qr: qr + qr, Tensor, Tensor().assign):
        with pytest.raises(TypeError, match="pick one first"):
            misuse(matrix.QRTensor())


def test_a_degenerate_hermitian_matrix_gets_orthonormal_vectors():
    x, y, z = pauli_matrix(0.5)
    h = x.xx(x) + y.xx(y) + z.xx(z)
    h.setName("H")
    values, vectors = h.eig(["H.2", "H.1"], ["H.4", "H.3"], True)
    assert values.getType() == 5
    assert_is(classic.dble(values), [-0.75, 0.25, 0.25, 0.25])
    assert_is(contract(vectors.con(), [1, 2], vectors, [1, 2]), np.eye(4))


def test_matrix_functions(make):
    (matrix, array), (right, sides) = make((4, 4), "M"), make((4, 2, 3), "B")
    assert_is(expm(matrix), scipy.linalg.expm(array), "M.1 M.2")
    assert expm(eye(2) * -40).di([1, 1]) == pytest.approx(np.exp(-40), rel=1e-12, abs=0)
    for inverse in (matrix.invTensor(), matrix.inv(), classic.invTensor(matrix)):
        assert_is(inverse, np.linalg.inv(array), "M.1 M.2")
    assert_is(matrix * matrix.linequ(right), sides, "M.1 B.2 B.3")

    singular = Tensor(np.arange(1.0, 10).reshape(3, 3))
    for misuse in (singular.invTensor, lambda: singular.linequ([1, 2, 4])):
        with pytest.raises(tn.DecompositionError):
            misuse()
    assert_is(singular.invTensor(1e-10), np.linalg.pinv(singular.numpy()))
    tall, array = make((4, 2), "T")
    assert_is(tall.invTensor(1e-10), np.linalg.pinv(array), "T.1 T.2")
    assert_is(tall.linequ([1, 2, 3, 4], 1e-10), np.linalg.lstsq(array, [1, 2, 3, 4])[0])
