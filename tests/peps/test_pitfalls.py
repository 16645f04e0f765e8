"""Mistakes that are easy to make in a tensor network library, and hard to notice."""

import numpy as np
import pytest
from support import dense
from support.states import generic_state, last_sweep, scaled_wave_function

from tnsp_gpu import measure
from tnsp_gpu.peps import PEPS, PESS
from tnsp_gpu.physics import Lattice, Model, Term

PAIR = Lattice("chain", 2)
HEISENBERG, ISING = Model.heisenberg(), Model.ising(h=0)
METHODS = ["exact", "local"]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("scale", [1, 1e-10])
def test_empty_bond_states_are_never_inverted(dtype, scale, device):
    array = np.zeros((2, 2, 2, 2, 2))
    array.flat[0] = scale
    lattice = Lattice("square", [2, 2], "periodic")
    start = PEPS.from_arrays(lattice, [array] * 4, dtype=dtype, device=device)
    end = last_sweep(start, ISING, tau=0.1, sweeps=3).state._require_usable()
    assert np.allclose(dense.wave_function(end).ravel(), np.eye(16)[0])
    assert end.log_scale == pytest.approx(4 * np.log(scale) + 8 * 0.3, rel=1e-5)


@pytest.mark.parametrize("contraction", METHODS)
def test_norm_beyond_the_range_of_floats(contraction, device):
    count = 40
    start = PEPS.product(
        Lattice("chain", count), [[1e10, 0]] * count, dtype="float32", device=device
    )
    assert measure(start, ISING, contraction=contraction).energy == pytest.approx(1 - count)
    end = last_sweep(start, Model([]), tau=1, sweeps=1).state
    assert end.log_scale == pytest.approx(count * np.log(1e10))


@pytest.mark.parametrize(
    ("dtype", "scale"), [("float32", 1e-30), ("float64", 1e-200), ("float64", 1e200)]
)
def test_entanglement_survives_any_norm(dtype, scale, device):
    bell = [scale * np.eye(2)[None], np.eye(2)[:, None]]
    start = PEPS.from_arrays(PAIR, bell, dtype=dtype, device=device)
    end = last_sweep(start, Model([]), tau=1, sweeps=1).state
    assert np.allclose(end.weights[0].numpy(), [0.5**0.5] * 2)
    assert np.allclose(
        dense.wave_function(end) * np.exp(end.log_scale - np.log(scale)), np.eye(2), atol=1e-4
    )
    assert measure(start, ISING, contraction="exact").energy == pytest.approx(-1)


def test_real_state_becomes_complex_when_it_must(device):
    up = PEPS.product(Lattice("chain", 1), [[1, 0]], dtype="float32", device=device)
    turned = last_sweep(up, Model([Term(("X",))]), dt=np.pi / 4, sweeps=1).state
    assert turned.dtype == np.complex64
    assert np.allclose(scaled_wave_function(turned), np.array([1, -1j]) / 2**0.5)
    cooled = last_sweep(up, Model([Term(("Y",))]), tau=5, sweeps=2).state
    assert measure(cooled, ISING).expectation("Y") == pytest.approx([-1])


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize(
    ("ansatz", "lattice", "J2"),
    [
        (PEPS, Lattice("square", [2, 3]), 0.5),
        (PEPS, Lattice("chain", 1), 0),
        (PEPS, Lattice("chain", 1, "infinite"), 0),
        (PESS, Lattice("kagome", [2, 2]), 0),
    ],
    ids=str,
)
def test_single_precision_is_kept(ansatz, lattice, J2, dtype, device):
    start = generic_state(lattice, 2, device, ansatz=ansatz, dtype=dtype)
    model = Model.heisenberg(J2=J2, h=0.5)
    single, double = (
        last_sweep(state, model, tau=0.1, sweeps=2).state
        for state in (start, start.astype("complex128"))
    )
    assert {tensor.dtype.name for tensor in (*single.nodes, *single.tensors())} == {dtype}
    for weight, expected in zip(single.weights, double.weights, strict=True):
        assert weight.dtype == np.float32
        assert np.allclose(weight.numpy(), expected.numpy(), atol=1e-4)


@pytest.mark.parametrize("contraction", METHODS)
@pytest.mark.parametrize("ansatz", [PEPS, PESS])
def test_bra_and_ket_are_not_swapped(ansatz, contraction, device):
    state = ansatz.product(Lattice("kagome", [1, 2]), [[1, 1j]] * 6, device=device)
    result = measure(state, Model([Term(("Y", "Y")), Term(("Y",))]), contraction=contraction)
    assert result.expectation("Y") == pytest.approx([1] * 6)
    assert result.energy == pytest.approx(7 + 6)


@pytest.mark.parametrize(
    ("lattice", "ground"),
    [(Lattice("chain", 2, "periodic"), -1.5), (Lattice("square", [2, 2], "periodic"), -4)],
)
def test_both_bonds_of_a_ring_of_two_count(lattice, ground, device):
    assert dense.ground_energy(lattice, HEISENBERG) == pytest.approx(ground)
    count = lattice.site_count
    up = PEPS.product(lattice, [[1, 0]] * count, device=device)
    bonds = count * len(lattice.size)
    assert measure(up, ISING).energy == pytest.approx(-bonds)
    assert last_sweep(up, ISING, tau=0.5, sweeps=1).state.log_scale == pytest.approx(bonds / 2)


def test_wrapping_bond_runs_from_the_last_site_to_the_first(device):
    ring, model = Lattice("chain", 3, "periodic"), Model([Term(("X", "Z"))])
    assert dense.ground_energy(ring, HEISENBERG) == pytest.approx(-0.75)
    state = PEPS.product(ring, [[1, 0], [1, 1j], [1, 1]], device=device)
    assert measure(state, model).energy == pytest.approx(1)
    end = last_sweep(state, model, dt=0.02, sweeps=2, bond_dim=8).state
    expected = dense.evolved(dense.wave_function(state), ring, model, 0.04j)
    assert np.allclose(scaled_wave_function(end), expected, atol=1e-4)


@pytest.mark.parametrize("order", [1, 2])
def test_a_sweep_advances_by_its_step_and_records_the_norm(order, device):
    start = PEPS.product(PAIR, [[0.5**0.5] * 2] * 2, device=device)
    end = last_sweep(start, ISING, tau=[0.2, 0.05], sweeps=2, order=order, bond_dim=2)
    assert end.time == pytest.approx(0.5)
    assert measure(end.state, ISING).energy == pytest.approx(-np.tanh(1))
    assert np.linalg.norm(scaled_wave_function(end.state)) ** 2 == pytest.approx(np.cosh(1))
