"""Boundary-MPS contraction against wave functions that NumPy contracts."""

import numpy as np
import pytest
from support.dense import density_matrix, wave_function

from tnsp_gpu import measure
from tnsp_gpu.peps import PEPS, PESS, simple_update
from tnsp_gpu.peps.environments import boundary
from tnsp_gpu.peps.environments.boundary.recompute import backwards, most_stored
from tnsp_gpu.peps.environments.request import Contracted, Request
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.physics.models import Term

EXACT_CHI = 10_000


def request_for(ranges=(1,), distance=0, chis=(EXACT_CHI,), memory=1 << 32):
    return Request(ranges, distance, chis, sweeps=1, tolerance=1e-8, memory=memory)


def contracted(state, request):
    *_, last = boundary.contractions(state, request)
    return last.density_matrices


def random_arrays(lattice, bond_dims, phys_dim=2, bias=0.0):
    """Complex, with no symmetry, and with each bond's size drawn from `bond_dims`."""
    generator = np.random.default_rng(7)
    sizes = generator.choice(bond_dims, len(lattice.bonds))
    arrays = []
    for site, ends in enumerate(lattice.ends):
        joined = {end.leg: sizes[end.bond] for end in ends}
        shape = (*(joined.get(leg, 1) for leg in lattice.legs(site)), phys_dim)
        arrays.append(bias + generator.normal(size=shape) + 1j * generator.normal(size=shape))
    return arrays


def assert_exact(state, request):
    found, psi, lattice = contracted(state, request), wave_function(state), state.lattice
    groups = [(site,) for site in range(lattice.site_count)]
    groups += [pair.sites for pair in request.pairs(lattice)]
    matrices = [*found.sites, *(m for n in request.ranges for m in found.pairs[n]), *found.line]
    for sites, matrix in zip(groups, matrices, strict=True):
        np.testing.assert_allclose(matrix, density_matrix(psi, sites), atol=1e-11, err_msg=sites)


@pytest.mark.parametrize(
    ("kind", "size", "bond_dims", "phys_dim"),
    [
        ("chain", [6], [2, 3], 3),
        ("square", [1, 1], [1], 2),
        ("square", [1, 5], [2, 3], 2),
        ("square", [5, 1], [2, 3], 2),
        ("square", [2, 3], [2, 3], 3),
        ("square", [3, 4], [1, 2, 3], 2),
        ("square", [4, 4], [2], 2),
        ("triangular", [3, 3], [1, 2, 2], 2),
        ("honeycomb", [1, 1], [3], 3),
        ("honeycomb", [3, 2], [2, 3], 2),
        ("kagome", [2, 2], [1, 2], 2),
    ],
)
def test_a_large_chi_is_exact(device, kind, size, bond_dims, phys_dim):
    lattice = Lattice(kind, size)
    state = PEPS.from_arrays(lattice, random_arrays(lattice, bond_dims, phys_dim), device=device)
    assert_exact(state, request_for((1, 2), distance=size[-1] - 1))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_pess_is_exact(device, dtype):
    state = PESS.random(Lattice("kagome", [2, 2]), 2, dtype=dtype, device=device, seed=1)
    assert_exact(state, request_for((1, 2), distance=1))


@pytest.mark.parametrize(("ranges", "distance"), [((), 0), ((), 2), ((2,), 0)])
def test_sites_that_no_pair_holds_are_measured(device, ranges, distance):
    lattice = Lattice("square", [3, 3])
    state = PEPS.from_arrays(lattice, random_arrays(lattice, [2]), device=device)
    assert_exact(state, request_for(ranges, distance))


@pytest.mark.parametrize(("kind", "size"), [("square", [5, 2]), ("honeycomb", [2, 3])])
def test_pieces_and_recomputation_change_nothing(device, kind, size):
    lattice = Lattice(kind, size)
    state = PEPS.from_arrays(lattice, random_arrays(lattice, [2]), device=device)
    assert_exact(state, request_for((1, 2), distance=1, memory=0))


def test_the_energy_of_terms_that_differ_by_direction(device):
    lattice = Lattice("square", [3, 3])
    state = PEPS.from_arrays(lattice, random_arrays(lattice, [2]), device=device)
    model = Model([Term(("Sx", "Sy"), 0.7), Term(("Sy", "Sz"), -0.4, 2), Term(("Sy",), 0.3)])
    psi = wave_function(state)
    terms = [((site,), model.site_operator) for site in range(9)]
    terms += [(pair.sites, h) for n, h in model.pair_operators.items() for pair in lattice.pairs(n)]
    expected = sum(np.trace(density_matrix(psi, sites) @ h).real for sites, h in terms)
    result = measure(state, model, contraction="boundary_mps", chi=16)
    assert (result.contraction, result.chi, result.is_estimate) == ("boundary_mps", 16, False)
    assert result.energy == pytest.approx(expected, abs=1e-11)


def test_each_chi_gives_a_closer_answer_by_starting_from_the_last(device):
    lattice, model = Lattice("square", [4, 4]), Model.heisenberg()
    neel = [np.eye(2)[(row + column) % 2] for row, column in np.ndindex(4, 4)]
    start = PEPS.product(lattice, neel, device=device)
    *_, sweep = simple_update(start, model, tau=0.1, sweeps=10, bond_dim=3)
    psi = wave_function(sweep.state)
    expected = [density_matrix(psi, pair.sites) for pair in lattice.bonds]

    records = list(boundary.contractions(sweep.state, request_for(chis=(3, 9, 27))))
    answers = [record for record in records if isinstance(record, Contracted)]
    assert [answer.chi for answer in answers] == [3, 9, 27]
    assert records[0][:2] == (3, None)
    errors = [np.abs(answer.density_matrices.pairs[1] - expected).max() for answer in answers]
    assert errors == sorted(errors, reverse=True)
    assert errors[1] < 1e-3
    assert errors[2] < 1e-6
    afresh = contracted(sweep.state, request_for(chis=(9,))).pairs[1]
    assert 1e-12 < abs(afresh - answers[1].density_matrices.pairs[1]).max() < 1e-3


def test_a_start_from_a_smaller_chi_stays_exact(device):
    lattice = Lattice("square", [4, 3])
    state = PEPS.from_arrays(lattice, random_arrays(lattice, [1, 2, 3]), device=device)
    assert_exact(state, request_for((1, 2), chis=(1, 5, EXACT_CHI)))


def test_bonds_that_carry_nothing_do_no_harm(device):
    lattice = Lattice("square", [4, 4])
    arrays = [np.zeros_like(array) for array in random_arrays(lattice, [2])]
    for array in arrays:
        array[0, 0, 0, 0] = 1, 1j
    found = contracted(PEPS.from_arrays(lattice, arrays, device=device), request_for(chis=(3,)))
    np.testing.assert_allclose(found.expectation("Y"), 1, atol=1e-12)


def test_a_large_lattice_of_any_scale_does_not_overflow(device):
    """Neighbours also overlap by only 1e-6, so even one row of scaled tensors underflows."""
    lattice = Lattice("square", [32, 32])
    arrays = [np.zeros_like(array) for array in random_arrays(lattice, [2])]
    for site, array in enumerate(arrays):
        spin = np.array([1, 1j]) * 10.0 ** (200 if site % 3 else -200)
        array[0, 0, 0, 0], array[0, 0, -1, 0] = 1e-6 * spin, spin
    state = PEPS.from_arrays(lattice, arrays, device=device)
    found = contracted(state, request_for((), distance=31, chis=(1,)))
    np.testing.assert_allclose(found.expectation("Y"), 1, atol=1e-12)
    np.testing.assert_allclose(found.correlation("Y", "Y"), 1, atol=1e-12)


def test_a_state_of_norm_zero_is_reported(device):
    arrays = [np.zeros((1, 1, 2, 1, 2)), np.zeros((2, 1, 1, 1, 2))]
    arrays[0][0, 0, 0], arrays[1][1] = 1, 1
    state = PEPS.from_arrays(Lattice("square", [1, 2]), arrays, device=device)
    with pytest.raises(ArithmeticError, match="norm is zero"):
        contracted(state, request_for())


@pytest.mark.parametrize(
    "lattice",
    [
        Lattice("square", [3, 3], "periodic"),
        Lattice("square", [3, 3], ["open", "periodic"]),
        Lattice("square", [3, 3], ["periodic", "open"]),
        Lattice("square", [2, 2], "infinite"),
        Lattice("chain", [4], "periodic"),
        Lattice.from_bonds([(0, 1), (1, 2)]),
    ],
    ids=str,
)
def test_only_open_lattices_are_accepted(device, lattice):
    state = PEPS.random(lattice, 1, device=device, seed=0)
    with pytest.raises(ValueError, match="'boundary_mps' does not suit"):
        measure(state, Model.heisenberg(), contraction="boundary_mps")


@pytest.mark.parametrize("recompute", [False, True])
def test_a_recurrence_is_run_backwards(recompute):
    for count in range(1, 30):
        values = backwards((), lambda value, n: (*value, n), count, recompute)
        assert list(values) == [tuple(range(n)) for n in reversed(range(count))]
    assert most_stored(100, recompute) == (19 if recompute else 100)
