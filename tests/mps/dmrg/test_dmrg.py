import numpy as np
import pytest
from support import dense
from support.lines import FAR_SKEW, HEISENBERG, SKEW, chain, generic, label, last, neel_state

import tnsp_gpu as tn
from tnsp_gpu.mps import gauge
from tnsp_gpu.mps.dmrg import restarts
from tnsp_gpu.mps.measuring import measure

heisenberg = tn.Model.heisenberg


@pytest.mark.parametrize(
    ("lattice", "model"),
    [
        (chain(1), SKEW),
        (chain(2), SKEW),
        (chain(8), SKEW),
        (chain(7, "periodic"), FAR_SKEW),
        (chain(8), heisenberg(J=0, J2=1)),
        (chain(4), heisenberg(spin=1)),
        (chain(8), heisenberg(J=1e-20)),
        (tn.Lattice("square", [2, 4]), heisenberg(J2=0.5, h=1.2)),
        (tn.Lattice("triangular", [3, 3], "periodic"), HEISENBERG),
        (tn.Lattice.from_bonds([(0, 3), (4, 1), (3, 4)]), SKEW),
    ],
    ids=label,
)
def test_a_polarised_start_reaches_the_ground_state(lattice, model, device):
    start = tn.MPS.product(
        lattice, [np.eye(model.dimension)[0]] * lattice.site_count, device=device
    )
    sweep = last(tn.dmrg(start, model, bond_dim=16))
    assert sweep.converged
    assert sweep.energy == pytest.approx(dense.ground_energy(lattice, model), rel=1e-9, abs=0)
    assert np.linalg.norm(dense.wave_function(sweep.state)) == pytest.approx(1)


def test_a_ladder_is_as_easy_lying_as_standing(device):
    lying, standing = (
        last(tn.dmrg(neel_state(tn.Lattice("square", size), device), HEISENBERG, bond_dim=12))
        for size in ([2, 6], [6, 2])
    )
    assert lying.energy == pytest.approx(standing.energy, abs=1e-5)


def test_the_exact_state_of_another_sector_is_left(device):
    singlet = last(tn.dmrg(neel_state(chain(8), device), HEISENBERG, bond_dim=16)).state
    model = heisenberg(h=1.2)
    sweep = last(tn.dmrg(singlet, model))
    assert sweep.energy == pytest.approx(dense.ground_energy(chain(8), model), abs=1e-8)
    assert sum(measure(sweep.state, model).expectation("Sz")) == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("kind", [tn.MPS, tn.PeriodicMPS])
def test_a_ground_state_that_is_a_product_comes_out_exactly(kind, device):
    start = neel_state(chain(6, "periodic"), device, kind)
    sweep = last(tn.dmrg(start, heisenberg(h=3), bond_dim=4))
    assert sweep.converged
    assert sweep.energy == pytest.approx(-7.5, abs=1e-11)


def test_a_domain_wall_does_not_survive(device):
    start = tn.MPS.product(chain(20), [[1, 0]] * 10 + [[0, 1]] * 10, device=device)
    assert last(tn.dmrg(start, tn.Model.ising(h=0), bond_dim=2)).energy == pytest.approx(-19)


@pytest.mark.parametrize(("kind", "boundary"), [(tn.MPS, "open"), (tn.PeriodicMPS, "periodic")])
def test_each_record_has_the_energy_of_its_state(kind, boundary, device):
    start = generic(chain(6, boundary), 5, device, kind)
    sweeps = list(tn.dmrg(start, SKEW, bond_dim=[2, 3, 1], sweeps=1))
    assert [sweep.bond_dim for sweep in sweeps] == [2, 3, 1]
    assert not sweeps[-1].converged
    for sweep in sweeps:
        energy = dense.energy(dense.wave_function(sweep.state), start.lattice, SKEW)
        assert sweep.energy == pytest.approx(energy, abs=1e-9)
        assert sweep.energy_per_site == pytest.approx(energy / 6, abs=1e-9)


def test_large_tensors_lose_nothing_to_the_single_precision_steps(device):
    sweep = last(tn.dmrg(neel_state(chain(12), device), SKEW, bond_dim=64, sweeps=3))
    energy = dense.energy(dense.wave_function(sweep.state), chain(12), SKEW)
    assert sweep.energy == pytest.approx(energy, abs=1e-12)
    assert sweep.energy == pytest.approx(dense.ground_energy(chain(12), SKEW), abs=1e-9)


def test_tolerance_sweeps_and_seed_matter(device):
    def energies(sweeps=9, tolerance=None, seed=0):
        start = neel_state(chain(10), device)
        run = tn.dmrg(start, HEISENBERG, bond_dim=4, sweeps=sweeps, tolerance=tolerance, seed=seed)
        return [sweep.energy for sweep in run]

    assert len(energies(tolerance=1e-2)) < len(energies(tolerance=1e-9))
    assert energies(sweeps=1) == energies(sweeps=1) != energies(sweeps=1, seed=1)


def test_few_sweeps_still_fill_the_links(device):
    start = neel_state(chain(12), device)
    assert last(tn.dmrg(start, HEISENBERG, bond_dim=32, sweeps=1)).bond_dim == 32


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("kind", [tn.MPS, tn.PeriodicMPS])
def test_single_precision_is_kept(kind, dtype, device):
    start = neel_state(chain(4, "periodic"), device, kind, dtype)
    sweep = last(tn.dmrg(start, HEISENBERG, bond_dim=4))
    assert sweep.converged
    assert sweep.state.dtype == dtype
    assert sweep.energy == pytest.approx(-2, abs=1e-5)


def test_a_periodic_mps_copes_with_a_singular_norm_matrix(device):
    """Its tensors have more elements than the ring has states."""
    lattice = chain(5, "periodic")
    sweep = last(tn.dmrg(neel_state(lattice, device, tn.PeriodicMPS), FAR_SKEW, bond_dim=6))
    assert isinstance(sweep.state, tn.PeriodicMPS)
    assert sweep.converged
    assert sweep.energy == pytest.approx(dense.ground_energy(lattice, FAR_SKEW), abs=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bond_dim": []}, "at least one value"),
        ({"bond_dim": [4, 0]}, "bond_dim must be at least 1"),
        ({"sweeps": 0}, "sweeps must be at least 1"),
        ({"tolerance": float("nan")}, "tolerance must be above 0"),
        ({"seed": -1}, "seed must be at least 0"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_sweep(arguments, message):
    with pytest.raises(ValueError, match=message):
        tn.dmrg(tn.MPS.random(chain(4), 2), HEISENBERG, **arguments)


def test_what_dmrg_cannot_do_is_named():
    with pytest.raises(ValueError, match="use tebd"):
        tn.dmrg(tn.MPS.random(chain(2, "infinite"), 2), HEISENBERG)
    with pytest.raises(ValueError, match="purified"):
        tn.dmrg(tn.PurifiedMPS.infinite_temperature(chain(2)), HEISENBERG)
    with pytest.raises(ValueError, match=r"terms of range 2.*own second neighbour"):
        tn.dmrg(tn.MPS.random(chain(2, "periodic"), 2), FAR_SKEW)
    with pytest.raises(TypeError, match="not PEPS"):
        tn.dmrg(tn.PEPS.random(chain(2), 2), HEISENBERG)
    with pytest.raises(ValueError, match="not Hermitian in its terms 1 Sp Sm"):
        tn.dmrg(tn.MPS.random(chain(2), 2), tn.Model([tn.Term(("Sp", "Sm"))]))


def ising_ring_energy(length, h):
    """By free fermions, for an even length."""
    momenta = np.pi * (2 * np.arange(length) + 1) / length
    return -np.sqrt(1 + h**2 - 2 * h * np.cos(momenta)).sum()


@pytest.mark.parametrize(
    ("length", "coupling", "h", "init", "tolerance"),
    [(8, 1, 0.5, "random", None), (8, -1, 0.3, "neel", None), (6, 1, 0.3, "random", 1e-11)],
)
def test_a_periodic_mps_restores_a_broken_symmetry(length, coupling, h, init, tolerance, device):
    lattice, model = chain(length, "periodic"), tn.Model.ising(coupling, h=h)
    start = neel_state(lattice, device, tn.PeriodicMPS)
    if init == "random":
        start = tn.PeriodicMPS.random(lattice, 8, seed=0, device=device)
    sweep = last(tn.dmrg(start, model, bond_dim=8, sweeps=16, tolerance=tolerance))
    assert sweep.energy == pytest.approx(ising_ring_energy(length, h), abs=1e-6)
    assert measure(sweep.state, model).expectation("Sz") == pytest.approx([0] * length, abs=2e-3)


def from_vector(kind, lattice, vector, device):
    arrays, rest = [], vector.reshape(1, -1)
    for _ in range(lattice.site_count):
        u, s, v = np.linalg.svd(rest.reshape(2 * len(rest), -1), full_matrices=False)
        arrays.append(u.reshape(-1, 2, len(s)).swapaxes(1, 2))
        rest = s[:, None] * v
    return kind.from_arrays(lattice, arrays, device=device)


@pytest.mark.parametrize(
    ("kind", "lattice", "model"),
    [
        (tn.MPS, chain(8), HEISENBERG),
        (tn.MPS, chain(8, "periodic"), heisenberg(J2=0.7)),
        (tn.MPS, chain(8), tn.Model.ising(h=0.6)),
        (tn.PeriodicMPS, chain(6, "periodic"), heisenberg(delta=3)),
    ],
    ids=label,
)
def test_an_exact_excited_state_is_left(kind, lattice, model, device):
    values, vectors = np.linalg.eigh(dense.hamiltonian(lattice, model).toarray())
    start = from_vector(kind, lattice, vectors[:, 1], device)
    assert values[1] > values[0] + 1e-3
    assert last(tn.dmrg(start, model)).energy == pytest.approx(values[0], abs=1e-6)


def test_dimers_on_an_open_ended_ring_are_added_to_their_translation(device):
    lattice, singlet = chain(6, "periodic"), np.array([[0.0, 1], [-1, 0]])
    arrays = [np.eye(2)[None], singlet[:, None]] * 3
    dimers = tn.MPS.from_arrays(lattice, arrays, device=device).canonical()
    # The translated dimers need links of 4, since one of them spans the whole line.
    line, nodes = dimers._line, gauge.padded(dimers._along_line(), 4, 0.0, 0, closed=False)
    image = restarts.best_image(line, HEISENBERG, nodes, 0)
    found = tn.MPS._on_line(line, restarts.symmetrised(line, HEISENBERG, nodes, image))
    psi = dense.wave_function(dimers)
    sums = (psi + sign * np.moveaxis(psi, 0, -1) for sign in (1, -1))
    expected = min(dense.energy(both, lattice, HEISENBERG) for both in sums)
    assert dense.energy(dense.wave_function(found), lattice, HEISENBERG) == pytest.approx(expected)


def test_a_frustrated_ladder_does_not_end_in_its_triplet(device):
    """The triplet lies 0.0036 above the singlet, and this bond dimension costs 0.0002."""
    lattice, model = tn.Lattice("square", [2, 7]), heisenberg(J2=0.75)
    sweep = last(tn.dmrg(tn.MPS.product(lattice, [[1, 0]] * 14, device=device), model, bond_dim=32))
    assert sweep.energy == pytest.approx(dense.ground_energy(lattice, model), abs=1e-3)


UNIT = np.eye(2)


@pytest.mark.parametrize(("kind", "length"), [(tn.MPS, 8), (tn.PeriodicMPS, 4)])
@pytest.mark.parametrize(
    "constant",
    [tn.Term((UNIT,), 1e6), tn.Term((UNIT, UNIT), -1e9), tn.Term((UNIT, UNIT), 1e17, 2)],
    ids=["site", "bond", "second neighbours"],
)
def test_a_constant_only_shifts_the_energy(kind, length, constant, device):
    lattice, plain = chain(length, "periodic"), heisenberg(delta=0.7, h=0.3)
    model, exact = tn.Model([*plain.terms, constant]), dense.ground_energy(lattice, plain)
    start = neel_state(lattice, device, kind)
    sweep = last(tn.dmrg(start, model, bond_dim=2 ** (length // 2)))
    assert sweep.converged
    assert model.energy_scale == pytest.approx(1)
    assert sweep.energy == pytest.approx(exact + length * constant.coefficient, rel=1e-14)
    psi = dense.wave_function(sweep.state)
    assert dense.energy(psi, lattice, plain) == pytest.approx(exact, abs=1e-9)
    # Each bond of the Néel state flips with the amplitude 1/2.
    assert measure(start, model).variance == pytest.approx(length / 4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("unit", [1e200, 1e-200, 1e100, 1.6e-22])
@pytest.mark.parametrize("kind", [tn.MPS, tn.PeriodicMPS])
def test_any_unit_of_energy_will_do(kind, unit, dtype, device):
    start, model = neel_state(chain(4, "periodic"), device, kind, dtype), heisenberg(unit)
    assert last(tn.dmrg(start, model, bond_dim=4)).energy / unit == pytest.approx(-2, abs=1e-5)
    variance = measure(start, model).variance
    if 1e-150 < unit < 1e150:
        assert variance / unit**2 == pytest.approx(1)
    else:
        assert variance is None
