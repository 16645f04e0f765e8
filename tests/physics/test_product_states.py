import numpy as np
import pytest
from support import dense

from tnsp_gpu.physics import Lattice, Model, Term
from tnsp_gpu.physics.product_states import best_product_state, neel, polarised

CELL = Lattice("square", [2, 2], "infinite")


def values(vectors, name, spin=0.5):
    return np.einsum("si,ij,sj->s", vectors.conj(), dense.spin_matrix(name, spin), vectors).real


def energy_per_site(vectors, lattice, model):
    total = 0
    for operators, coefficient, distance in model.terms:
        factors = [values(vectors, name, model.spin) for name in operators]
        if len(factors) == 1:
            total += coefficient * factors[0].sum()
        elif coefficient:
            pairs = dense.bonds(lattice) if distance == 1 else dense.second_neighbours(lattice)
            total += coefficient * sum(factors[0][a] * factors[1][b] for a, b in pairs)
    return total / len(vectors)


@pytest.mark.parametrize("spin", [0.5, 1])
def test_ordered_states(spin):
    assert np.allclose(values(polarised(CELL, spin), "Sz", spin), spin)
    assert np.allclose(values(neel(CELL, spin), "Sz", spin), [spin, -spin, -spin, spin])


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("lattice", [CELL, Lattice("square", [32, 32])], ids=str)
def test_heisenberg_orders_along_z(lattice, real):
    vectors = best_product_state(lattice, Model.heisenberg(), real=real)
    signs = (-1.0) ** np.indices(lattice.size).sum(0).ravel()
    assert np.allclose(values(vectors, "Sz"), signs / 2, rtol=0, atol=1e-14)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(
    ("lattice", "model", "classical"),
    [
        (CELL, Model.heisenberg(h=1), -1 / 2 - 1 / 16),
        (Lattice("square", [32, 32], "periodic"), Model.heisenberg(h=1), -1 / 2 - 1 / 16),
        (CELL, Model.heisenberg(h=5), 1 / 2 - 5 / 2),
        (CELL, Model.heisenberg(-1), -1 / 2),
        (CELL, Model.heisenberg(J2=0.8), -0.4),
        (CELL, Model.heisenberg(delta=0.5), -1 / 2),
        (CELL, Model.heisenberg(spin=1), -2),
        (CELL, Model.ising(h=2), -2 - 4 / 8),
        (CELL, Model.ising(h=5), -5),
        (Lattice("square", [1, 1], "infinite"), Model.ising(h=2), -2 - 4 / 8),
        (Lattice("square", [1, 1], "infinite"), Model.heisenberg(delta=2, h=1), 1 / 2 - 1 / 8),
        (Lattice("triangular", [3, 3], "infinite"), Model.heisenberg(), -3 / 8),
        (Lattice("triangular", [6, 6], "periodic"), Model.heisenberg(J2=0.3), -1.3 / 4),
        (Lattice("kagome", [1, 1], "infinite"), Model.heisenberg(), -1 / 4),
        (Lattice("honeycomb", [1, 1], "infinite"), Model.heisenberg(), -3 / 8),
        (Lattice("chain", 1), Model.ising(h=2), -2),
    ],
)
def test_classical_energies(lattice, model, classical, real):
    vectors = best_product_state(lattice, model, real=real)
    assert not (real and np.iscomplexobj(vectors))
    assert np.allclose(np.linalg.norm(vectors, axis=1), 1)
    assert energy_per_site(vectors, lattice, model) == pytest.approx(classical, abs=1e-6)


def test_complex_amplitudes():
    vectors = best_product_state(CELL, Model([Term(("Y",), -1)]), real=False)
    assert np.allclose(values(vectors, "Y"), 1)
