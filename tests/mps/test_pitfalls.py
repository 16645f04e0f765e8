"""Faults that users of other libraries have met."""

import numpy as np
import pytest
from support import dense
from support.lines import HEISENBERG, amplitudes, chain, label, last, neel_state

import tnsp_gpu as tn
from tnsp_gpu.mps.measuring import measure


def as_matrix(operator):
    count = len(operator.nodes)
    legs = [f"phys.{n}{mark}" for mark in ("'", "") for n in range(count)]
    return dense.contracted(operator.tensors(), legs).reshape(2**count, -1)


def test_truncation_does_not_cut_a_multiplet(device):
    state = last(tn.dmrg(neel_state(chain(4), device), HEISENBERG, bond_dim=4)).state
    assert state.spectrum() == pytest.approx([0.965926, *[0.149429] * 3], abs=1e-6)
    every_pair = tn.Lattice.from_bonds([(a, b) for a in range(4) for b in range(a)])

    def total_spin(state):
        return 3 + 2 * dense.energy(dense.wave_function(state), every_pair, HEISENBERG)

    for rule, size in (("drop", 1), ("keep", 4), ("cut", 2)):
        cut = state.truncated(2, multiplets=rule)
        assert cut.weights[1].size == size
        assert total_spin(cut) > 0.04 if rule == "cut" else abs(total_spin(cut)) < 1e-12
    assert state.truncated(2).weights[1].size == 1
    assert state.truncated(1).bond_dim == 1  # the leading doublet is cut, not dropped


@pytest.mark.parametrize(("length", "dtype"), [(1100, "float64"), (130, "float32")])
def test_the_norm_does_not_overflow(length, dtype, device):
    vectors = np.array([[2, 0]] * length)
    state = tn.MPS.product(chain(length), vectors, dtype=dtype, device=device)
    vectors[7] *= -1
    overlap = state.overlap(tn.MPS.product(chain(length), vectors, dtype=dtype, device=device))
    assert overlap == pytest.approx((2 * length * np.log(2), -1))
    normalised = state.normalised()
    assert normalised.log_scale == pytest.approx(length * np.log(2))
    assert normalised.log_norm() == pytest.approx(0, abs=1e-5)
    assert normalised.dtype == dtype


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_small_norm_meets_no_absolute_cutoff(dtype, device):
    arrays = [1e-20 * np.eye(2)[None] / 2**0.5, np.eye(2)[:, None]]
    state = tn.MPS.from_arrays(chain(2), arrays, dtype=dtype, device=device)
    idle = last(tn.tebd(state, tn.Model([]), tau=1, sweeps=1)).state
    for result in (state.truncated(cutoff=1e-10), state.canonical(1), idle):
        assert result.bond_dim == 2
        assert result.entropy() == pytest.approx(np.log(2))
        assert np.linalg.norm(1e20 * amplitudes(result)) == pytest.approx(1, rel=1e-5)


def test_imaginary_parts_are_kept(device):
    model = tn.Model([tn.Term((np.eye(2), "Y"))])
    operator = tn.MPO.from_model(chain(2), model, dtype="float32", device=device)
    assert operator.nodes[0].dtype == "complex64"
    assert np.linalg.eigvalsh(as_matrix(operator)) == pytest.approx([-1, -1, 1, 1])
    ground = last(tn.dmrg(neel_state(chain(2), device), model)).state
    assert measure(ground, model).expectation("Y")[1] == pytest.approx(-1)

    up = tn.MPS.product(chain(1), [[1.0, 0.0]], device=device)
    turned = last(tn.tebd(up, tn.Model([tn.Term("X")]), dt=np.pi / 4, sweeps=1)).state
    assert np.allclose(amplitudes(turned), np.array([1, -1j]) / 2**0.5)


@pytest.mark.parametrize(
    ("kind", "lattice", "energy"),
    [
        (tn.MPS, tn.Lattice("square", [2, 2], "periodic"), -4),
        (tn.MPS, chain(2, "periodic"), -1.5),
        (tn.PeriodicMPS, chain(2, "periodic"), -1.5),
    ],
    ids=label,
)
def test_both_bonds_of_a_periodic_length_of_two_count(kind, lattice, energy, device):
    start = neel_state(lattice, device, kind)
    assert np.linalg.eigvalsh(as_matrix(tn.MPO.from_model(lattice, HEISENBERG)))[
        0
    ] == pytest.approx(energy)
    assert last(tn.dmrg(start, HEISENBERG, bond_dim=4)).energy == pytest.approx(energy)
    cooled = last(tn.tebd(start, HEISENBERG, tau=0.05, sweeps=60, bond_dim=4)).state
    assert measure(cooled, HEISENBERG).energy == pytest.approx(energy, abs=1e-4)


@pytest.mark.parametrize("kind", [tn.MPS, tn.PeriodicMPS])
def test_the_wrapping_term_is_there_and_the_right_way_round(kind, device):
    ring = chain(3, "periodic")
    start = kind.product(ring, [[1, 0], [0.6, 0.8], [0.8, 0.6j]], device=device)
    assert last(tn.dmrg(start, HEISENBERG, bond_dim=2)).energy == pytest.approx(-0.75)

    x, z, unit = dense.spin_matrix("X"), dense.spin_matrix("Z"), np.eye(2)
    matrix = sum(
        np.kron(np.kron(a, b), c) for a, b, c in [(x, z, unit), (unit, x, z), (z, unit, x)]
    )
    model = tn.Model([tn.Term(("X", "Z"))])
    assert np.allclose(as_matrix(tn.MPO.from_model(ring, model, device=device)), matrix)
    psi = amplitudes(start).ravel()
    assert measure(start, model).energy == pytest.approx(np.vdot(psi, matrix @ psi).real)
    moved = last(tn.tebd(start, model, dt=1e-4, sweeps=1, bond_dim=2)).state
    assert np.allclose((amplitudes(moved).ravel() - psi) / -1e-4j, matrix @ psi, atol=1e-3)
    with pytest.raises(ValueError, match="no site 3"):
        start.density_matrix(2, 3)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("length", [2, 5])
def test_evolution_keeps_its_books(length, order, device):
    start = tn.MPS.product(chain(length), [[0.5**0.5] * 2] * length, device=device)
    model = tn.Model.ising(h=0)
    end = last(tn.tebd(start, model, tau=[0.2, 0.05], sweeps=2, bond_dim=2, order=order))
    assert end.time == pytest.approx(0.5)
    assert measure(end.state, model, 1).correlation("Z", "Z") == pytest.approx([np.tanh(1)])
    assert np.exp(2 * end.state.log_scale) == pytest.approx(np.cosh(1) ** (length - 1))
    assert end.state.log_norm() == pytest.approx(0, abs=1e-12)
