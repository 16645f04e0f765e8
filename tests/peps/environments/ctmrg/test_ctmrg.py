from functools import partial

import numpy as np
import pytest
from support import dense
from support.infinite import CRITICAL_BETA, aklt_arrays, ising_array, moment, regauged, rvb_arrays
from support.memory import long_case, peaks_with_and_without_the_kernel, traced_peak
from support.published import needs_published_states, published_arrays, published_values
from support.states import generic_model, last_sweep

import tnsp_gpu as tn
from tnsp_gpu.peps.environments import ctmrg
from tnsp_gpu.peps.environments.ctmrg.corners import FormedCorner, SlicedCorner
from tnsp_gpu.peps.environments.ctmrg.fixed_point import Iteration
from tnsp_gpu.peps.environments.ctmrg.forecast import plan_budget
from tnsp_gpu.peps.environments.ctmrg.unit_cell import UnitCell
from tnsp_gpu.peps.environments.grid import SIDES, Grid
from tnsp_gpu.peps.environments.request import Contracted, Request
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.physics.product_states import neel

CELL = tn.Lattice("square", [2, 2], "infinite")
FIXED_ALLOWANCE = 2_000_000
ZZ = tn.Model.ising(h=0)


def random_arrays(lattice, size_of, seed, strength=1.0):
    """A product state plus `strength` times noise. `size_of` gives each bond's size."""
    generator = np.random.default_rng(seed)
    arrays = []
    for site, ends in enumerate(lattice.ends):
        sizes = {end.leg: size_of(lattice.bonds[end.bond]) for end in ends}
        shape = (*(sizes.get(leg, 1) for leg in lattice.legs(site)), 2)
        array = generator.normal(size=shape) + 1j * generator.normal(size=shape)
        origin = (0,) * (len(shape) - 1)
        vector = array[origin] / np.linalg.norm(array[origin])
        array *= strength
        array[origin] = vector
        arrays.append(array)
    return arrays


def test_clusters_that_straddle_the_unit_cell_match_their_dense_state(device):
    """The plane is tiled with separate 2×3 clusters, shifted against the cell."""
    cluster, lattice = tn.Lattice("square", [2, 3]), tn.Lattice("square", [2, 3], "infinite")
    arrays = random_arrays(cluster, lambda bond: 2 + bond.direction, seed=1)
    psi = dense.wave_function(tn.PEPS.from_arrays(cluster, arrays))
    source = [(row + 1) % 2 * 3 + (column + 1) % 3 for row in range(2) for column in range(3)]
    state = tn.PEPS.from_arrays(lattice, [arrays[site] for site in source], device=device)

    def expected(pair):
        first, second = source[pair.first], source[pair.second]
        if (first // 3 + pair.shift[0], first % 3 + pair.shift[1]) == divmod(second, 3):
            return dense.density_matrix(psi, [first, second])
        return np.kron(dense.density_matrix(psi, [first]), dense.density_matrix(psi, [second]))

    found = tn.measure(state, generic_model(second_neighbours=True), chi=16, distance=4)
    matrices = found.density_matrices
    assert (found.contraction, found.converged, found.energy) == ("ctmrg", True, None)
    np.testing.assert_allclose(
        matrices.sites, [dense.density_matrix(psi, [s]) for s in source], atol=1e-9
    )
    for distance in (1, 2):
        wanted = [expected(pair) for pair in lattice.pairs(distance)]
        np.testing.assert_allclose(matrices.pairs[distance], wanted, atol=1e-9)
    np.testing.assert_allclose(matrices.line, [expected(p) for p in lattice.line(4)], atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "cell", "second_neighbours"),
    [
        ("square", [1, 2], True),
        ("honeycomb", [2, 1], True),
        ("kagome", [1, 1], False),
        ("triangular", [1, 1], False),
    ],
)
def test_the_bulk_of_a_weakly_entangled_patch_agrees(kind, cell, second_neighbours, device):
    middle = 2 if kind == "kagome" else 3  # a kagome cell is two bonds wide
    lattice, patch = tn.Lattice(kind, cell, "infinite"), tn.Lattice(kind, [2 * middle + 1] * 2)
    arrays = random_arrays(lattice, lambda _: 2, seed=2, strength=0.015)

    def in_cell(site):
        return lattice.site(*patch.position(site))

    def cut_at_the_edges(site):
        joined = {end.leg for end in patch.ends[site]}
        return arrays[in_cell(site)][
            tuple(slice(None if leg in joined else 1) for leg in patch.legs(site))
        ]

    model = generic_model(second_neighbours=second_neighbours)
    finite = tn.PEPS.from_arrays(patch, map(cut_at_the_edges, range(patch.site_count)))
    bulk = tn.measure(finite, model, contraction="boundary_mps", chi=4).density_matrices
    found = tn.measure(tn.PEPS.from_arrays(lattice, arrays, device=device), model, chi=6)
    for distance, matrices in found.density_matrices.pairs.items():
        by_kind = {
            (p.first, p.direction): m
            for p, m in zip(lattice.pairs(distance), matrices, strict=True)
        }
        central = [
            n
            for n, p in enumerate(patch.pairs(distance))
            if patch.position(p.first)[:2] == (middle, middle)
        ]
        assert central
        for number in central:
            pair = patch.pairs(distance)[number]
            np.testing.assert_allclose(
                by_kind[in_cell(pair.first), pair.direction],
                bulk.pairs[distance][number],
                atol=2e-6,
            )


def test_an_infinite_chain_follows_its_transfer_matrix(device):
    lattice = tn.Lattice("chain", [1], "infinite")
    [array] = random_arrays(lattice, lambda _: 3, seed=3)

    def transfer(operator):
        return np.einsum("lrp,qp,msq->lmrs", array, operator, array.conj()).reshape(9, 9)

    plain, with_z = transfer(np.eye(2)), transfer(np.diag([1, -1]))
    values, right = np.linalg.eig(plain)
    first, second = np.argsort(-abs(values))[:2]
    left = np.linalg.inv(right)[first]
    expected = [
        left
        @ with_z
        @ np.linalg.matrix_power(plain, n)
        @ with_z
        @ right[:, first]
        / values[first] ** (n + 2)
        for n in range(3)
    ]
    found = tn.measure(
        tn.PEPS.from_arrays(lattice, [array], device=device), ZZ, distance=3, tolerance=1e-11
    )
    np.testing.assert_allclose(found.correlation("Z", "Z"), expected, atol=1e-9)
    assert found.correlation_length == pytest.approx(
        1 / np.log(abs(values[first] / values[second]))
    )


@pytest.mark.parametrize(("size", "seed"), [(1, None), (2, None), (1, 1), (2, 2), long_case(2, 3)])
def test_the_ordered_ising_model_has_yangs_magnetisation_in_any_gauge(size, seed, device):
    lattice = tn.Lattice("square", [size, size], "infinite")
    arrays = [ising_array(0.5)] * size**2
    if seed is not None:
        arrays = regauged(lattice, arrays, seed)
    found = tn.measure(
        tn.PEPS.from_arrays(lattice, arrays, device=device), ZZ, chi=8, tolerance=1e-7
    )
    assert found.converged
    np.testing.assert_allclose(
        np.abs(found.expectation("Z")), (1 - np.sinh(1) ** -4) ** 0.125, atol=2e-6
    )


def test_the_critical_ising_model_has_onsagers_free_energy(device):
    array = ising_array(CRITICAL_BETA)
    state = tn.PEPS.from_arrays(tn.Lattice("square", [1, 1], "infinite"), [array], device=device)
    iteration = Iteration(UnitCell.of(Grid.of(state)))
    assert len(list(iteration.converge(20, 200, 1e-14, FormedCorner))) == 200
    corner = iteration.environment.corner(0, (0, 0)).numpy("in", "out")
    edge = iteration.environment.edge(0, (0, 0)).numpy("in", "out", "ket", "bra")
    wall = np.einsum("ab,bckK,cd->adkK", corner, edge, corner)
    ring = (wall, edge, array, array, edge, wall)
    whole = np.einsum("ablL,acuU,lurds,LURDs,bedD,cerR->", *ring, optimize=True)
    per_site = whole * np.trace(np.linalg.matrix_power(corner, 4)) / np.sum(wall * wall) ** 2
    assert np.log(per_site) == pytest.approx(0.929695398342, abs=2e-6)


def test_the_correlation_length_approaches_onsagers(device):
    beta = 0.3
    lattice = tn.Lattice("square", [1, 2], "infinite")
    state = tn.PEPS.from_arrays(
        lattice, regauged(lattice, [ising_array(beta)] * 2, 0), device=device
    )
    exact = 1 / (-np.log(np.tanh(beta)) - 2 * beta)
    assert 0.97 * exact < tn.measure(state, ZZ, chi=16).correlation_length < exact


@pytest.mark.parametrize(
    ("beta", "seed"), [(0.5, None), long_case(0.5, 1), long_case(0.5, 2), (0.7, None), (0.7, 3)]
)
def test_the_other_phase_leaves_no_trace_in_the_correlation_length(beta, seed, device):
    """A domain wall between the two phases would give twice the length."""
    arrays = [ising_array(beta)] * 4
    state = tn.PEPS.from_arrays(
        CELL, regauged(CELL, arrays, seed) if seed else arrays, device=device
    )
    exact = 1 / (4 * beta + 2 * np.log(np.tanh(beta)))
    assert 0.8 * exact < tn.measure(state, ZZ, chi=16).correlation_length < exact


def test_one_branch_of_a_cat_state_has_no_correlations(device):
    cat = np.zeros((2,) * 5)
    cat[(0,) * 5] = cat[(1,) * 5] = 1
    found = tn.measure(tn.PEPS.from_arrays(CELL, [cat] * 4, device=device), ZZ)
    assert (abs(found.expectation("Z")[0]), found.correlation_length) == pytest.approx((1, 0))


@needs_published_states
@pytest.mark.validate
def test_the_symmetric_path_converges_where_the_spectrum_is_dense(device):
    """Without spare columns its subspace iteration takes hundreds of sweeps."""
    arrays = published_arrays(0.5, 4)
    state = tn.PEPS.from_arrays(CELL, arrays, device=device)
    found = tn.measure(state, tn.Model.heisenberg(), chi=64, sweeps=100, tolerance=1e-7)
    assert found.converged
    assert moment(found) == pytest.approx(published_values(0.5, 4, 64)[1], abs=1e-6)


def test_running_out_of_sweeps_is_reported(device):
    state = tn.PEPS.from_arrays(CELL, [ising_array(CRITICAL_BETA)] * 4, device=device)
    assert not tn.measure(state, ZZ, chi=12, sweeps=6).converged


@needs_published_states
@pytest.mark.parametrize(("bond_dim", "chi", "gauge"), [(2, 16, None), (2, 16, 1), (4, 40, None)])
def test_published_tensors_give_their_energy_and_moment(bond_dim, chi, gauge, device):
    arrays = published_arrays(0, bond_dim)
    if gauge is not None:
        arrays = regauged(CELL, arrays, gauge)
    found = tn.measure(
        tn.PEPS.from_arrays(CELL, arrays, device=device), tn.Model.heisenberg(), chi=chi
    )
    energy, magnetisation, eigenvalue = published_values(0, bond_dim)
    assert found.energy_per_site == pytest.approx(energy, abs=1e-6)
    assert moment(found) == pytest.approx(magnetisation, abs=1e-6)
    assert np.exp(-1 / found.correlation_length) == pytest.approx(eigenvalue, rel=0.05)


@pytest.mark.parametrize(("kind", "period"), [("square", 2), ("triangular", 3)])
def test_the_simple_update_keeps_each_sublattice_to_one_tensor(kind, period):
    lattice = tn.Lattice(kind, [period, period], "infinite")
    state = tn.PEPS.product(lattice, neel(lattice, 0.5))
    state = last_sweep(state, tn.Model.heisenberg(), tau=0.1, sweeps=10, bond_dim=2).state
    cell = UnitCell.of(Grid.of(state))
    assert cell.representatives == {at: (0, sum(at) % period) for at in np.ndindex(period, period)}
    assert not cell.is_c4v()


def test_sites_that_differ_by_a_spin_rotation_share_one_symmetric_environment(device):
    """Every site gets a unitary of its own, which its density matrices must show."""
    generator = np.random.default_rng(4)
    turns = [np.linalg.qr(generator.normal(size=(2, 2)))[0] for _ in range(4)]
    array = ising_array(0.3) * [1.1, 1]
    state = tn.PEPS.from_arrays(CELL, [array @ turn.T for turn in turns], device=device)
    assert UnitCell.of(Grid.of(state)).is_c4v()
    plain = tn.PEPS.from_arrays(CELL, [array] * 4, device=device)
    found, unturned = (tn.measure(s, ZZ, chi=12).density_matrices for s in (state, plain))
    for bond, matrix, original in zip(CELL.bonds, found.pairs[1], unturned.pairs[1], strict=True):
        turn = np.kron(turns[bond.first], turns[bond.second])
        np.testing.assert_allclose(matrix, turn @ original @ turn.T, atol=1e-7)


@pytest.mark.parametrize("broken", ["rotation", "reflection"])
def test_partial_symmetry_does_not_count_as_c4v(broken):
    array = np.random.default_rng(5).normal(size=(3, 3, 3, 3, 2))
    if broken == "rotation":
        array = array + array.transpose(2, 1, 0, 3, 4)
    else:
        array = sum(array.transpose(*np.roll(range(4), n), 4) for n in range(4))
    assert not UnitCell.of(Grid(((tn.Tensor(array, (*SIDES, "phys.0")),),))).is_c4v()


def request(memory, chis, ranges=(1,), distance=0, sweeps=300):
    return Request(ranges, distance, chis, sweeps, 1e-9, memory)


def answers(state, asked):
    return [r for r in ctmrg.contractions(state, asked) if isinstance(r, Contracted)]


def test_sliced_corners_and_a_list_of_chi_give_the_same_state(device):
    lattice = tn.Lattice("square", [1, 2], "infinite")
    state = tn.PEPS.from_arrays(
        lattice, random_arrays(lattice, lambda _: 2, 6, 0.12), device=device
    )
    roomy, tight = request(10**9, (10,), (1, 2), 2), request(0, (2, 10), (1, 2), 2)
    budget = plan_budget(StateShape.of(state), tight, 10)
    assert (budget.corner_kind, budget.plaquette_pieces) == (SlicedCorner, 10)
    [expected], [coarse, found] = answers(state, roomy), answers(state, tight)
    assert (coarse.chi, found.chi) == (2, 10)
    for distance in (1, 2):
        wanted = expected.density_matrices.pairs[distance]
        np.testing.assert_allclose(found.density_matrices.pairs[distance], wanted, atol=1e-8)
        assert abs(coarse.density_matrices.pairs[distance] - wanted).max() > 1e-7


@pytest.mark.parametrize(
    ("kind", "cell", "bond_dim", "chi", "asked"),
    [
        long_case("square", [2, 2], 4, 24, {"memory": 10**9}),
        long_case("square", [1, 1], 5, 24, {"memory": 10**7}),
        ("square", [1, 1], 4, 24, {"memory": 10**9, "ranges": (1, 2), "distance": 3}),
        long_case("honeycomb", [1, 1], 4, 20, {"memory": 2 * 10**7, "ranges": (1, 2)}),
    ],
)
def test_the_predicted_peak_is_an_upper_bound(kind, cell, bond_dim, chi, asked):
    lattice = tn.Lattice(kind, cell, "infinite")
    state = tn.PEPS.from_arrays(
        lattice, [a.real for a in random_arrays(lattice, lambda _: bond_dim, 7)]
    )
    asked = request(chis=(chi,), sweeps=4, **asked)
    predicted = ctmrg.cost(StateShape.of(state), asked).peak_bytes
    peak = max(peaks_with_and_without_the_kernel(lambda: answers(state, asked)))
    assert peak <= predicted <= min(asked.memory, 1.5 * peak + FIXED_ALLOWANCE)


def generic(kind, cell, bond_dim):
    lattice = tn.Lattice(kind, cell, "infinite")
    return tn.PEPS.from_arrays(lattice, random_arrays(lattice, lambda _: bond_dim, 7))


def symmetric_state(bond_dim):
    array = np.random.default_rng(0).normal(size=(*[bond_dim] * 4, 2))
    turned = sum(array.transpose(*np.roll(range(4), n), 4) for n in range(4))
    return tn.PEPS.from_arrays(CELL, [turned + turned.transpose(2, 1, 0, 3, 4)] * 4)


def singlet():
    a, b = rvb_arrays()
    return tn.PEPS.from_arrays(CELL, [a, b, b, a])


@pytest.mark.parametrize(
    ("make", "asked"),
    [
        long_case(singlet, request(0, (48,), (1, 2), sweeps=5)),
        long_case(
            lambda: tn.PEPS.from_arrays(CELL, aklt_arrays(CELL)), request(0, (64,), sweeps=8)
        ),
        (partial(generic, "chain", [1], 14), request(10**9, (200,), sweeps=10)),
        long_case(partial(symmetric_state, 5), request(10**9, (48,), distance=3, sweeps=5)),
        long_case(partial(symmetric_state, 2), request(0, (128,), sweeps=14)),  # Krylov's basis
        long_case(partial(generic, "square", [3, 3], 3), request(0, (24,), sweeps=12)),
        long_case(partial(generic, "kagome", [1, 1], 2), request(0, (24,), sweeps=6)),
    ],
)
def test_the_forecast_is_close_for_every_kind_of_state(make, asked):
    state = make()
    predicted = ctmrg.cost(ctmrg.shape_with_symmetries(state), asked).peak_bytes
    peak = max(peaks_with_and_without_the_kernel(lambda: answers(state, asked)))
    assert peak <= predicted <= 1.5 * peak + FIXED_ALLOWANCE


def test_a_budget_stays_the_same_within_its_own_peak():
    shape = StateShape.uniform("peps", CELL, 8, 2, np.dtype(float))
    roomy, tight = (plan_budget(shape, request(m, (64,), (1, 2)), 64) for m in (10**10, 4 * 10**8))
    assert (roomy.corner_kind, tight.corner_kind) == (FormedCorner, SlicedCorner)
    assert tight.cost.peak_bytes <= 4 * 10**8
    for budget in (roomy, tight):
        assert plan_budget(shape, request(budget.cost.peak_bytes, (64,), (1, 2)), 64) == budget


def test_sizes_beyond_any_memory_are_forecast():
    shape = StateShape.uniform("peps", CELL, 10**5, 17, np.dtype(complex))
    assert ctmrg.cost(shape, request(10**9, (2 * 10**10,), (1, 2))).peak_bytes > 10**32


@pytest.mark.parametrize("symmetric", [long_case(False), True])
def test_the_prediction_for_a_given_state_counts_equal_tensors_once(symmetric):
    arrays = [array.real for array in random_arrays(CELL, lambda _: 4, 9)]
    if symmetric:
        turned = sum(arrays[0].transpose(*np.roll(range(4), n), 4) for n in range(4))
        arrays[:2] = [turned + turned.transpose(2, 1, 0, 3, 4)] * 2
    state = tn.PEPS.from_arrays(CELL, [arrays[n] for n in (0, 1, 1, 0)])
    asked, shape = request(10**9, (32,), sweeps=5), ctmrg.shape_with_symmetries(state)
    predicted = ctmrg.cost(shape, asked).peak_bytes
    assert (shape.distinct_cells, shape.is_c4v) == (1 if symmetric else 2, symmetric)
    assert traced_peak(lambda: answers(state, asked)) <= predicted
    assert predicted < ctmrg.cost(StateShape.of(state), asked).peak_bytes


def test_memory_is_flat_in_the_distance_and_in_the_sweeps():
    lattice = tn.Lattice("square", [1, 1], "infinite")
    state = tn.PEPS.from_arrays(lattice, random_arrays(lattice, lambda _: 3, 8))
    runs = [request(10**9, (16,), distance=d, sweeps=n) for d, n in ((2, 6), (8, 20))]
    for asked in runs:
        answers(state, asked)
    near, far = (traced_peak(partial(answers, state, asked)) for asked in runs)
    assert far < 1.05 * near
