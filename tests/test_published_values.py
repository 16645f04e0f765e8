"""Published energies, from job files. docs/accuracy.md lists the sources and our values."""

import tomllib

import pytest
from support.infinite import moment, regauged
from support.jobs import EXAMPLES
from support.published import needs_published_states, published_arrays, published_values

import tnsp_gpu as tn

pytestmark = pytest.mark.validate


@pytest.fixture
def energy(device, request):
    def run(example, bond_dim, converges=True):
        job = tomllib.loads((EXAMPLES / f"{example}.toml").read_text())
        job["state"]["bond_dim"] = bond_dim
        result = tn.run(job, device=device)
        found = f"{result['energy_per_site']:.6f} in {result['seconds']:.0f} s"
        print(f"{example}, D={bond_dim}, chi={result['chi']}: {found}")
        assert result["converged"] == converges
        return result["energy_per_site"]

    return run


@pytest.mark.parametrize(("bond_dim", "published"), [(2, -0.61281), (3, -0.61846), (6, -0.62541)])
def test_open_square_lattice(bond_dim, published, energy):
    assert energy("square_open", bond_dim) == pytest.approx(published, abs=1e-4)


def test_infinite_square_lattice(energy):
    assert energy("square_infinite", 4) == pytest.approx(-0.66747, abs=1e-4)


def test_j1_j2_model(energy):
    assert -0.4949 < energy("square_j1j2", 4) <= -0.490


def test_honeycomb_lattice(energy):
    assert -0.54455 < energy("honeycomb", 6) < 0.99 * -0.54455


def test_kagome_lattice(energy):
    assert -0.4386 < energy("kagome", 6) < 0.98 * -0.432097


@pytest.mark.parametrize(("bond_dim", "optimised"), [(2, -0.54419), (3, -0.54996)])
def test_triangular_lattice_lies_between_the_optimised_and_the_classical_energy(
    bond_dim, optimised, energy
):
    # Beyond D = 2 the update is stopped before it runs away, and the result says so.
    assert optimised < energy("triangular", bond_dim, converges=bond_dim == 2) < -0.375


@needs_published_states
@pytest.mark.parametrize(
    ("j2", "bond_dim", "chi", "gauged"),
    [
        *(
            (*case, gauged)
            for case in ((0, 2, 32), (0, 3, 144), (0, 4, 64), (0.5, 3, 81))
            for gauged in (False, True)
        ),
        (0, 5, 275, False),
        (0.5, 4, 300, False),
    ],
)
def test_optimised_tensors(j2, bond_dim, chi, gauged, device):
    lattice, arrays = tn.Lattice("square", [2, 2], "infinite"), published_arrays(j2, bond_dim)
    state = tn.PEPS.from_arrays(
        lattice, regauged(lattice, arrays, 1) if gauged else arrays, device=device
    )
    found = tn.measure(state, tn.Model.heisenberg(J2=j2), chi=chi)
    energy, magnetisation, _ = published_values(j2, bond_dim, chi)
    errors = found.energy_per_site - energy, moment(found) - magnetisation
    print(f"{j2=}, D={bond_dim}, {chi=}, {gauged=}: off by {errors[0]:.1e} and {errors[1]:.1e}")
    assert found.converged
    assert max(map(abs, errors)) < 1e-6


def measured_on_one_site(j2, bond_dim, chi, gauged, device):
    """One tensor serves both sublattices if the spins of one are turned about y."""
    lattice, arrays = tn.Lattice("square", [1, 1], "infinite"), published_arrays(j2, bond_dim)[:1]
    terms = [tn.Term((name, name), sign) for name, sign in (("Sx", -1), ("Sy", 1), ("Sz", -1))]
    model = tn.Model(terms + [tn.Term(term.operators, j2, 2) for term in terms])
    arrays = regauged(lattice, arrays, 1) if gauged else arrays
    return tn.measure(tn.PEPS.from_arrays(lattice, arrays, device=device), model, chi=chi)


@needs_published_states
def test_the_frustrated_tensor_with_gauges_at_a_converged_chi(device):
    """Half an hour on one core."""
    found = measured_on_one_site(0.5, 4, 300, True, device)
    assert found.converged
    expected = published_values(0.5, 4, 300)[:2]
    assert (found.energy_per_site, moment(found)) == pytest.approx(expected, abs=1e-6)


@needs_published_states
@pytest.mark.parametrize(("j2", "bond_dim", "chi"), [(0, 5, 50), (0.5, 4, 64)])
def test_gauges_leave_the_slowly_converging_tensors_at_the_same_fixed_point(
    j2, bond_dim, chi, device
):
    """One site's moment needs no large χ."""
    plain, gauged = (measured_on_one_site(j2, bond_dim, chi, g, device) for g in (False, True))
    errors = (
        gauged.energy_per_site - plain.energy_per_site,
        moment(gauged) - published_values(j2, bond_dim, chi)[1],
    )
    print(f"{j2=}, D={bond_dim}, {chi=}: off by {errors[0]:.1e} and {errors[1]:.1e}")
    assert gauged.converged
    assert max(map(abs, errors)) < 1e-6
