from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import expm
from support import dense
from support.states import (
    generic_model,
    generic_state,
    last_sweep,
    relative_error,
    scaled_wave_function,
)

from tnsp_gpu import measure
from tnsp_gpu.peps import PEPS, PESS, simple_update
from tnsp_gpu.physics import Lattice, Model, Term
from tnsp_gpu.physics.product_states import neel

HEISENBERG = Model.heisenberg()
TORUS = Lattice("square", [4, 4], "periodic")
STAR = Lattice.from_bonds([(1, 0), (1, 2), (4, 1), (2, 5)])  # site 3 has no bond


def error_after(state, model, z, sweeps, **options):
    """Against exp(−z H), with the norm and the phase included."""
    step = {"dt": z.imag / sweeps} if z.imag else {"tau": z / sweeps}
    found = last_sweep(state, model, sweeps=sweeps, **step, **options).state
    expected = dense.evolved(scaled_wave_function(state), state.lattice, model, z)
    return relative_error(scaled_wave_function(found), expected)


@pytest.mark.parametrize(("order", "z"), [(1, 0.2j), (2, 0.2), (2, -0.2j)])
@pytest.mark.parametrize(
    ("ansatz", "lattice", "model"),
    [
        (PEPS, Lattice("chain", 5), generic_model(second_neighbours=True)),
        (PEPS, Lattice("square", [4, 1]), generic_model(spin=1)),
        (PEPS, Lattice("honeycomb", [1, 2]), generic_model(second_neighbours=True)),
        (PEPS, STAR, generic_model()),
        (PESS, Lattice("kagome", [1, 2]), generic_model()),
        (PESS, Lattice("kagome", [1, 1]), generic_model(spin=1)),
    ],
)
def test_order_of_the_error_on_trees(ansatz, lattice, model, order, z, device):
    state = generic_state(lattice, 2, device, ansatz=ansatz, d=model.dimension)
    options = {"order": order, "bond_dim": 9}
    coarse, fine = (error_after(state, model, z, sweeps, **options) for sweeps in (2, 4))
    assert coarse / fine == pytest.approx(2**order, rel=0.1)


@pytest.mark.parametrize(("order", "z"), [(1, 0.02), (2, 0.06j)])
@pytest.mark.parametrize(
    ("ansatz", "lattice", "second_neighbours", "bond_dim"),
    [
        (PEPS, Lattice("chain", 2, "periodic"), False, 8),
        (PEPS, Lattice("chain", 3, "periodic"), False, 8),
        (PEPS, Lattice("chain", 5, "periodic"), True, 16),
        (PEPS, Lattice("square", [2, 2]), True, 16),
        (PEPS, Lattice("square", [2, 2], "periodic"), False, 5),
        (PEPS, Lattice("square", [3, 2], ["periodic", "open"]), False, 6),
        (PEPS, Lattice("triangular", [2, 2]), False, 6),
        (PEPS, Lattice("honeycomb", [2, 2], "periodic"), False, 6),
        (PEPS, Lattice("kagome", [1, 2]), False, 6),
        (PESS, Lattice("kagome", [2, 2]), False, 4),
        (PESS, Lattice("kagome", [1, 2], ["open", "periodic"]), False, 8),
    ],
    ids=str,
)
def test_order_of_one_sweep_with_loops(
    ansatz, lattice, second_neighbours, bond_dim, order, z, device
):
    # Around a loop the exact bond keeps growing, so there is room for only one sweep.
    state = generic_state(lattice, 1, device, ansatz=ansatz)
    model = generic_model(second_neighbours=second_neighbours)
    coarse, fine = (
        error_after(state, model, step, 1, order=order, bond_dim=bond_dim) for step in (z, z / 2)
    )
    assert coarse / fine == pytest.approx(2 ** (order + 1), rel=0.1)


@pytest.mark.parametrize("z", [0.7, 0.7j])
@pytest.mark.parametrize(
    ("ansatz", "lattice"),
    [
        (PEPS, Lattice("square", [1, 1])),
        (PEPS, Lattice("chain", 2)),
        (PESS, Lattice("kagome", [1, 1])),
    ],
)
def test_a_single_gate_is_exact(ansatz, lattice, z, device):
    state = replace(generic_state(lattice, 2, device, ansatz=ansatz), log_scale=1.5)
    # A PESS shares its fields between two layers.
    model = Model(generic_model().terms[:3]) if ansatz is PESS else generic_model()
    assert error_after(state, model, z, 2, bond_dim=4) < 1e-12


@pytest.mark.parametrize("order", [1, 2])
def test_cell_of_one_site_follows_a_long_ring(order, device):
    model, vector, time = generic_model(), np.array([0.6, 0.8j]), 0.4
    ring, cell = Lattice("chain", 10, "periodic"), Lattice("chain", 1, "infinite")
    psi = dense.wave_function(PEPS.product(ring, [vector] * 10))
    expected = dense.density_matrix(dense.evolved(psi, ring, model, 1j * time), (0, 1))
    start = PEPS.product(cell, [vector], device=device)

    def error(sweeps):
        end = last_sweep(start, model, dt=time / sweeps, sweeps=sweeps, order=order, bond_dim=10)
        found = measure(end.state, model, contraction="local").density_matrices.pairs[1][0]
        return relative_error(found, expected)

    coarse, fine = error(2), error(4)
    assert coarse / fine > 0.9 * 2**order


def test_cell_of_one_site_keeps_the_norm_per_site(device):
    # exp(tau Σ ZZ) on |+⟩ has the squared norm of the classical Ising chain, cosh(2 tau) per site.
    start = PEPS.product(Lattice("chain", 1, "infinite"), [[0.5**0.5] * 2], device=device)
    end = last_sweep(start, Model.ising(h=0), tau=0.1, sweeps=3, bond_dim=4).state
    node = end.nodes[0].numpy("left", "right", "phys") * np.exp(end.log_scale)
    transfer = np.einsum("abp,cdp->acbd", node, node).reshape(len(node) ** 2, -1)
    assert abs(np.linalg.eigvals(transfer)).max() == pytest.approx(np.cosh(0.6))


@pytest.mark.parametrize(("kind", "size"), [("square", [1, 1]), ("triangular", [1, 2])])
def test_cell_of_length_one_agrees_with_the_doubled_cell(kind, size, device):
    model = Model.ising(h=2)

    def spin(size):
        lattice = Lattice(kind, size, "infinite")
        start = PEPS.product(lattice, [[0.9, 0.3]] * lattice.site_count, device=device)
        end = last_sweep(start, model, tau=0.02, sweeps=6, bond_dim=2).state
        return measure(end, model, contraction="local", tolerance=1e-4).expectation("X")[0]

    assert spin(size) == pytest.approx(spin([2, 2]), abs=2e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_second_neighbours_in_a_cell_of_two_sites_follow_a_long_ring(order, device):
    """Each gate joins a site to its own copy."""
    model, time = generic_model(second_neighbours=True), 0.2
    vectors = [np.array([0.6, 0.8j]), np.array([1, -0.5])]
    ring, cell = Lattice("chain", 12, "periodic"), Lattice("chain", 2, "infinite")
    psi = dense.wave_function(PEPS.product(ring, vectors * 6))
    expected = dense.density_matrix(dense.evolved(psi, ring, model, 1j * time), (0, 2))
    start = PEPS.product(cell, vectors, device=device)

    def error(sweeps):
        end = last_sweep(start, model, dt=time / sweeps, sweeps=sweeps, order=order, bond_dim=14)
        found = measure(end.state, model, contraction="local", sweeps=10).density_matrices
        return relative_error(found.pairs[2][0], expected)

    assert error(1) / error(2) > 0.9 * 2**order


@pytest.mark.parametrize(
    ("kind", "size"), [("square", [1, 1]), ("square", [2, 1]), ("honeycomb", [1, 1])]
)
def test_second_neighbours_in_a_small_cell_follow_the_equation_of_motion(kind, size, device):
    """From a product state, a site's density matrix starts to change as it does on a torus."""
    model, dt = generic_model(second_neighbours=True), 1e-4
    cell = Lattice(kind, size, "infinite")
    torus = Lattice(kind, [4, 3] if kind == "square" else [2, 3], "periodic")
    vectors = [[1, 0.3 + 0.5j * site] for site in range(cell.site_count)]
    end = last_sweep(
        PEPS.product(cell, vectors, device=device), model, dt=dt, sweeps=1, order=1, bond_dim=4
    )
    found = measure(end.state, model, contraction="local", sweeps=2).density_matrices

    tiled = [vectors[cell.site(*torus.position(site))] for site in range(torus.site_count)]
    psi = dense.wave_function(PEPS.product(torus, tiled))
    moved = psi - 1j * dt * (dense.hamiltonian(torus, model) @ psi.ravel()).reshape(psi.shape)
    for site, matrix in enumerate(found.sites):
        place = [torus.site(*cell.position(site))]
        before, after = (dense.density_matrix(each, place) for each in (psi, moved))
        assert relative_error(matrix - before, after - before) < 0.01


def naive_update(arrays, layers, gate, bond_dim, sweeps):
    """The textbook form on a square torus: bare tensors, and an SVD of two whole sites."""
    arrays = list(arrays)
    weights = {(site, axis): np.ones(bond_dim) for site in range(len(arrays)) for axis in range(4)}

    def weighted(array, site, skipped, power):
        for axis in set(range(4)) - {skipped}:
            array = np.moveaxis(
                np.moveaxis(array, axis, -1) * weights[site, axis] ** power, -1, axis
            )
        return array

    for a, a_axis, b, b_axis in layers * sweeps:
        first = np.moveaxis(weighted(arrays[a], a, a_axis, 1), a_axis, -1) * weights[a, a_axis]
        second = np.moveaxis(weighted(arrays[b], b, b_axis, 1), b_axis, -1)
        theta = np.einsum("abcpk,defqk,PQpq->abcPdefQ", first, second, gate, optimize=True)
        u, s, v = np.linalg.svd(theta.reshape(2 * bond_dim**3, -1))
        weights[a, a_axis] = weights[b, b_axis] = s[:bond_dim] / np.linalg.norm(s[:bond_dim])
        for site, axis, half in ((a, a_axis, u), (b, b_axis, v.T)):
            half = np.moveaxis(half[:, :bond_dim].reshape(first.shape), -1, axis)
            arrays[site] = weighted(half, site, axis, -1)
    return weights


@pytest.mark.parametrize("size", [2, 3])
def test_truncation_agrees_with_the_textbook_update(size, device):
    lattice, model = Lattice("square", [size, size], "periodic"), generic_model()
    nodes = generic_state(lattice, 2, device).nodes
    arrays = [node.numpy() for node in nodes]
    h = sum(
        coefficient * np.kron(*map(dense.spin_matrix, names))
        for names, coefficient, _ in model.terms[:3]
    )
    # Rows and then columns, each in the order of the coordinate along it.
    bonds = [(a, 2 + n % 2, b, n % 2) for n, (a, b) in enumerate(dense.bonds(lattice))]
    layers = sorted(bonds, key=lambda b: (b[3], b[0] // size if b[3] else b[0] % size))
    expected = naive_update(arrays, layers, expm(-0.3 * h).reshape(2, 2, 2, 2), 2, 3)

    start = PEPS.from_arrays(lattice, arrays, device=device)
    end = last_sweep(start, Model(model.terms[:3]), tau=0.3, sweeps=3, order=1)
    assert end.discarded > 1e-4
    for (site, axis, _, _), weight in zip(bonds, end.state.weights, strict=True):
        assert np.allclose(weight.numpy(), expected[site, axis], atol=1e-10)


def test_discarded_is_the_lost_share_of_the_norm(device):
    start = PEPS.from_arrays(
        Lattice("chain", 2), [np.diag([2.0, 1.0])[None], np.eye(2)[:, None]], device=device
    )
    end = last_sweep(start, Model([]), tau=1, sweeps=1, bond_dim=1)
    assert end.discarded == pytest.approx(1 / 5)
    assert np.allclose(scaled_wave_function(end.state), np.diag([2, 0]))


def test_result_of_the_original_fortran_program(device):
    start = PEPS.random(TORUS, 2, seed=1, device=device)
    end = last_sweep(start, HEISENBERG, tau=0.1, sweeps=100, order=1).state
    ratios = [second / first for first, second in (weight.numpy() for weight in end.weights)]
    assert min(abs(np.array(ratios) - 0.17506)) < 1e-5
    assert np.allclose(ratios, 0.17506, atol=0.01)


CASES = [
    (PEPS, Lattice("square", [3, 3]), Model.heisenberg(J2=0.4, h=0.3)),
    (PEPS, Lattice("square", [1, 2], "infinite"), Model.ising(h=2)),
    (PEPS, STAR, Model.ising(h=1)),
    (PESS, Lattice("kagome", [2, 2]), Model.heisenberg(h=0.3)),
]


@pytest.mark.parametrize(("ansatz", "lattice", "model"), CASES)
def test_resuming_equals_an_uninterrupted_run(ansatz, lattice, model, device):
    start = generic_state(lattice, 2, device, ansatz=ansatz)
    first, whole = simple_update(start, model, tau=0.2, sweeps=2, bond_dim=3)
    resumed = last_sweep(first.state, model, tau=0.2, sweeps=1, bond_dim=3)
    for found, expected in zip(resumed.state.weights, whole.state.weights, strict=True):
        assert found.allclose(expected, 1e-8)
    if not lattice.is_infinite:
        assert relative_error(*(scaled_wave_function(s.state) for s in (resumed, whole))) < 1e-8


@pytest.mark.parametrize(("ansatz", "lattice", "model"), CASES)
def test_bonds_grow_and_shrink(ansatz, lattice, model, device):
    state = generic_state(lattice, 1, device, ansatz=ansatz)
    before = [node.numpy() for node in state.nodes]
    grown = last_sweep(state, model, tau=0.3, sweeps=2, bond_dim=3).state
    assert grown._require_usable().bond_dim == 3
    assert last_sweep(grown, model, tau=0.1, sweeps=2, bond_dim=2).state.bond_dim == 2
    assert all(map(np.array_equal, before, (node.numpy() for node in state.nodes)))


@pytest.mark.parametrize("ansatz", [PEPS, PESS])
def test_shrinking_drops_only_padding(ansatz, device):
    small = generic_state(Lattice("kagome", [1, 2]), 2, device, ansatz=ansatz)
    nodes = tuple(
        node.enlarge({leg: 4 for leg in node.names if leg != "phys" and node.dim(leg) == 2})
        for node in small.nodes
    )
    weights = tuple(weight.enlarge({"weight": 4}) + 0.5 for weight in small.weights)
    padded = replace(small, nodes=nodes, weights=weights)
    end = last_sweep(padded, Model([]), tau=1, sweeps=2, bond_dim=2).state
    assert relative_error(scaled_wave_function(end), dense.wave_function(small)) < 1e-10


def test_tolerance(device):
    lattice = Lattice("honeycomb", [1, 1], "infinite")
    start = PEPS.product(lattice, neel(lattice, 0.5), device=device)
    options = {"bond_dim": 2, "tolerance": 1e-3, "order": 1}
    sweeps = list(simple_update(start, HEISENBERG, tau=[0.3, 0.1], **options))
    assert sweeps[-1].time == pytest.approx(sum(sweep.step for sweep in sweeps))
    assert sweeps[-1].converged
    for sweep, following in pairwise(sweeps):
        assert sweep.converged == (sweep.change < 1e-3) == (sweep.step != following.step)

    short = last_sweep(start, HEISENBERG, tau=[0.3, 1e-6], sweeps=3, **options)
    assert short.change < 1e-3
    assert not short.converged
    assert last_sweep(start, HEISENBERG, tau=0.1, sweeps=1).converged


def test_change_sees_a_spin_that_turns_without_entanglement(device):
    start = PEPS.product(Lattice("chain", 2), [[1, 0]] * 2, device=device)
    end = last_sweep(start, Model([Term(("X",), -1)]), tau=0.5, tolerance=1e-9)
    assert np.allclose(abs(dense.wave_function(end.state)), 0.5, atol=1e-8)


@pytest.mark.parametrize(
    ("ansatz", "lattice", "model", "options", "message"),
    [
        (PEPS, TORUS, Model.heisenberg(spin=1), {}, "has spin 1"),
        (PEPS, TORUS, HEISENBERG, {"bond_dim": 0}, "at least 1"),
        (PEPS, Lattice("chain", 1, "infinite"), Model.heisenberg(J2=1), {}, "larger size"),
        (PESS, Lattice("kagome", [2, 2]), Model.heisenberg(J2=1), {}, 'ansatz = "peps"'),
    ],
)
def test_refusals_come_before_any_sweep(ansatz, lattice, model, options, message, device):
    with pytest.raises(ValueError, match=message):
        simple_update(ansatz.random(lattice, 1, device=device), model, tau=0.1, **options)
