import numpy as np
import pytest
from scipy.linalg import expm
from support import dense
from support.states import generic_model

from tnsp_gpu.physics import Lattice, Model, Term, spin_operator
from tnsp_gpu.physics.observables import DensityMatrices, normalised
from tnsp_gpu.physics.trotter import Schedule, bond_hamiltonians, gates


@pytest.mark.parametrize("spin", [0.5, 1, 2.5])
def test_spin_algebra(spin):
    x, y, z, plus, minus = (spin_operator(name, spin) for name in ("Sx", "Sy", "Sz", "Sp", "Sm"))
    assert np.allclose(x @ y - y @ x, 1j * z)
    assert np.allclose(x @ x + y @ y + z @ z, spin * (spin + 1) * np.eye(len(z)))
    assert np.allclose([plus, minus], [x + 1j * y, x - 1j * y])
    assert z[0, 0] == spin


@pytest.mark.parametrize(
    ("lattice", "model", "per_site"),
    [
        (Lattice("chain", 2), Model.ising(h=3), -(37**0.5) / 2),
        (Lattice("honeycomb", [2, 4], "periodic"), Model.heisenberg(), -0.569972631),
        # Majumdar and Ghosh's dimers.
        (Lattice("chain", 8, "periodic"), Model.heisenberg(J2=0.5), -3 / 8),
        (Lattice("chain", 2), Model.heisenberg(spin=1), -1),
        (Lattice("chain", 2), Model.heisenberg(2, delta=3, h=10), (1.5 - 10) / 2),
    ],
)
def test_known_ground_energies(lattice, model, per_site):
    found = dense.ground_energy(lattice, model) / lattice.site_count
    assert found == pytest.approx(per_site, abs=1e-8)


@pytest.mark.parametrize("spin", [0.5, 1])
def test_bond_hamiltonians_add_up_to_the_model(spin):
    lattice, model = Lattice("chain", 3), generic_model(spin=spin)
    left, right = bond_hamiltonians(lattice, model)
    unit = np.eye(model.dimension)
    total = np.kron(left, unit) + np.kron(unit, right)
    assert np.allclose(total, dense.hamiltonian(lattice, model).toarray())


def test_reality_and_scale():
    assert Model.heisenberg().is_real
    assert not generic_model().is_real
    assert Model.heisenberg(3).energy_scale == pytest.approx(3)
    assert list(Model.heisenberg().pair_operators) == [1]


@pytest.mark.parametrize("z", [0.3, 0.3j])
def test_gates(z):
    h = generic_model().pair_operators[1]
    matrix, log_scale = gates(h, z)
    assert np.allclose(matrix * np.exp(log_scale), expm(-z * h))


def test_long_step_does_not_overflow():
    matrix, log_scale = gates(np.diag([-1e4, 1e4]).astype(complex), 1)
    assert np.array_equal(matrix, np.diag([1, 0]))
    assert log_scale == 1e4


@pytest.mark.parametrize(
    ("terms", "spin", "message"),
    [
        ([Term(("Sp", "Sm"))], 0.5, "not Hermitian in its terms 1 Sp Sm"),
        ([Term("Sp")], 0.5, "its terms 1 Sp;"),
        ([Term(("Sz",), 1j)], 0.5, "not Hermitian"),
        ([Term(("Sz",) * 3)], 0.5, "one or two operators"),
        ([Term(("Sz", "Sz"), 1, 3)], 0.5, "has range 3"),
        ([Term(("Sz",), 1, 2)], 0.5, "has range 2"),
        ([Term(("Sz",), np.nan)], 0.5, "not finite"),
        ([Term(("Sq",))], 0.5, "unknown operator 'Sq'"),
        ([Term(("X",))], 1, "use Sx"),
        ([Term((np.eye(2),))], 1, "3×3"),
        ([], 0.7, "spin is one of"),
    ],
)
def test_refused_models(terms, spin, message):
    with pytest.raises(ValueError, match=message):
        Model(terms, spin)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dt": 0.1}, "either tau"),
        ({"tau": None}, "either tau"),
        ({"tau": [0.1, 0]}, "above 0"),
        ({"tau": []}, "above 0"),
        ({"tau": None, "dt": np.inf}, "finite"),
        ({"sweeps": 0}, "at least 1"),
        ({"order": 4}, "1 or 2"),
        ({"tolerance": 0}, "above 0"),
        ({"tau": None, "dt": 0.1, "tolerance": 1e-3}, "imaginary time only"),
    ],
)
def test_refused_schedules(changes, message):
    options = {"tau": 0.1, "dt": None, "sweeps": 1, "order": 2, "tolerance": None}
    with pytest.raises(ValueError, match=message):
        Schedule.of(**options | changes)


def test_observables():
    along_y, up = np.array([[1, -1j], [1j, 1]]), np.diag([3, 0])
    matrices = DensityMatrices(
        normalised([along_y, up], 2), {}, normalised(np.kron(along_y, up), 4)
    )
    assert matrices.expectation("Sy") == [0.5, 0]
    assert matrices.correlation("Y", "Z") == [1]
    assert matrices.correlation("Z", "Y") == [0]
    with pytest.raises(ValueError, match="not Hermitian"):
        matrices.expectation("Sp")
    with pytest.raises(ValueError, match="2×2"):
        matrices.expectation(np.eye(1))
    with pytest.raises(ArithmeticError, match="norm is zero"):
        normalised(np.zeros((2, 2)), 2)
