import numpy as np
import pytest
from support import dense
from support.jobs import ROOT
from support.lines import (
    FAR_SKEW,
    HEISENBERG,
    SKEW,
    amplitudes,
    chain,
    entropy,
    generic,
    label,
    neel_state,
)

import tnsp_gpu as tn
from tnsp_gpu.mps.measuring import measure

FINITE = [
    (tn.MPS, chain(1)),
    (tn.MPS, chain(6)),
    (tn.MPS, chain(5, "periodic")),
    (tn.MPS, tn.Lattice("square", [2, 3])),
    (tn.MPS, tn.Lattice("kagome", [1, 2])),
    (tn.PeriodicMPS, chain(3, "periodic")),
    (tn.PeriodicMPS, chain(6, "periodic")),
]
finite = pytest.mark.parametrize(("kind", "lattice"), FINITE, ids=label)


def test_arrays_are_joined_in_site_order_even_on_a_ladder(device):
    generator = np.random.default_rng(0)
    sizes = [1, 2, 3, 2, 3, 2, 1]
    arrays = [generator.normal(size=(*sizes[n : n + 2], 2)) for n in range(6)]
    state = tn.MPS.from_arrays(tn.Lattice("square", [2, 3]), arrays, device=device)
    expected = np.einsum("abP,bcQ,cdR,deS,efT,fgU->PQRSTU", *arrays)
    assert np.allclose(dense.wave_function(state), expected)
    assert [tensor.names[-1] for tensor in state.tensors()] == [f"phys.{n}" for n in range(6)]
    neel = neel_state(state.lattice, device)  # it runs down the columns
    assert neel.overlap(state).value == pytest.approx(expected[0, 1, 0, 1, 0, 1])
    assert measure(state, SKEW).energy == pytest.approx(dense.energy(expected, state.lattice, SKEW))


def test_outer_legs_on_a_ring_make_a_trace(device):
    arrays = np.random.default_rng(0).normal(size=(3, 2, 2, 2))
    state = tn.MPS.from_arrays(chain(3, "periodic"), arrays, device=device)
    expected = np.einsum("abP,bcQ,caR->PQR", *arrays)
    assert isinstance(state, tn.PeriodicMPS)
    assert np.allclose(dense.wave_function(state), expected)
    assert np.allclose(amplitudes(state.opened()), expected)


@pytest.mark.parametrize(
    ("size", "boundary", "sites"),
    [
        ([2, 3], "open", [0, 3, 1, 4, 2, 5]),
        ([3, 2], "open", [0, 1, 2, 3, 4, 5]),
        ([2, 3], ["open", "periodic"], [0, 1, 2, 3, 4, 5]),
    ],
)
def test_a_new_state_takes_the_narrowest_line(size, boundary, sites):
    assert neel_state(tn.Lattice("square", size, boundary), "cpu")._line.sites == sites


@finite
def test_norms_and_overlaps(kind, lattice, device):
    first, second = generic(lattice, 3, device, kind), generic(lattice, 2, device, kind)
    psi, phi = amplitudes(first), amplitudes(second)
    assert first.overlap(second).value == pytest.approx(np.vdot(psi, phi))
    assert first.log_norm() == pytest.approx(np.log(np.linalg.norm(psi)))
    assert np.linalg.norm(dense.wave_function(first.normalised())) == pytest.approx(1)
    assert np.allclose(amplitudes(first.normalised()), psi)


def test_the_canonical_form_has_isometries_around_its_centre(device):
    state = generic(chain(6), 3, device)
    form = state.canonical(2)
    assert np.allclose(amplitudes(form), amplitudes(state))
    for site, node in enumerate(node.numpy() for node in form.nodes):
        if site != 2:
            product = np.einsum("lrp,lsp->rs" if site < 2 else "lrp,krp->lk", node, node.conj())
            assert np.allclose(product, np.eye(len(product)))
    matrix = dense.wave_function(form).reshape(8, 8)
    assert np.allclose(form.weights[2].numpy(), np.linalg.svd(matrix)[1][:3])
    assert np.allclose(state.spectrum(2), np.linalg.svd(matrix)[1][:3])


@finite
def test_a_measurement_matches_the_wave_function(kind, lattice, device):
    state = generic(lattice, 2, device, kind)
    psi, distance = dense.wave_function(state), min(lattice.shape[1] - 1, 4)
    found = measure(state, FAR_SKEW, distance)
    assert found.energy == pytest.approx(dense.energy(psi, lattice, FAR_SKEW))
    image = dense.hamiltonian(lattice, FAR_SKEW) @ psi.ravel() / np.linalg.norm(psi)
    assert found.variance == pytest.approx(np.vdot(image, image).real - found.energy**2)
    assert state.variance(FAR_SKEW) == pytest.approx(found.variance)
    for site, matrix in enumerate(found.density_matrices.sites):
        assert np.allclose(matrix, dense.density_matrix(psi, [site]))
    for pair, matrix in zip(lattice.line(distance), found.density_matrices.line, strict=True):
        assert np.allclose(matrix, dense.density_matrix(psi, pair.sites))
    expected = [entropy(psi, state._line.sites[: n + 1]) for n in range(len(state.weights))]
    assert found.entropy == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("kind", "lattice"), FINITE[3::3], ids=label)
@pytest.mark.parametrize("sites", [(4,), (1, 3), (5, 0)])
def test_the_density_matrix_of_any_sites(kind, lattice, sites, device):
    state = generic(lattice, 2, device, kind)
    expected = dense.density_matrix(dense.wave_function(state), sites)
    assert np.allclose(state.density_matrix(*sites), expected)


def test_the_infinite_aklt_state_in_a_skewed_gauge(device):
    plus, z = np.array([[0, 1], [0, 0]]), np.diag([1, -1])
    array = np.stack([2**0.5 * plus, -z, -(2**0.5) * plus.T], -1)
    gauge = np.array([[1, 0.5j], [0.2, 3]])
    array = np.einsum("al,lrp,rb->abp", gauge, array, np.linalg.inv(gauge))
    state = tn.MPS.from_arrays(chain(1, "infinite"), [array], device=device)
    found = measure(state, tn.Model.heisenberg(spin=1), distance=4)
    assert (found.energy, found.variance) == (None, None)
    assert found.energy_per_site == pytest.approx(-4 / 3)
    assert found.correlation("Sz", "Sz") == pytest.approx(4 / 3 * (-1 / 3) ** np.arange(1, 5))
    assert found.correlation_length == pytest.approx(1 / np.log(3))
    assert found.entropy == pytest.approx([np.log(2)])
    assert state.log_norm() == pytest.approx(np.log(3) / 2)
    assert state.canonical().weights[0].numpy() == pytest.approx([0.5**0.5] * 2)


def test_the_infinite_chain_is_the_limit_of_a_ring(device):
    cell = generic(chain(2, "infinite"), 2, device)
    ring = tn.PeriodicMPS._on_line(
        neel_state(chain(120, "periodic"), device, tn.PeriodicMPS)._line, cell.nodes * 60
    )
    assert np.allclose(cell.density_matrix(1, 4), ring.density_matrix(1, 4))
    assert np.allclose(cell.density_matrix(1, -2), ring.density_matrix(5, 2))


@pytest.mark.parametrize(
    "lattice",
    [
        chain(1),
        chain(5, "periodic"),
        tn.Lattice("square", [2, 3]),
        tn.Lattice("square", [2, 3], "periodic"),
        tn.Lattice("triangular", [3, 2]),
        tn.Lattice("honeycomb", [1, 3]),
        tn.Lattice("kagome", [1, 2]),
        tn.Lattice.from_bonds([(3, 0), (0, 3), (1, 4)]),
    ],
    ids=label,
)
def test_the_mpo_is_the_hamiltonian(lattice, device):
    model = SKEW if lattice.kind == "graph" else FAR_SKEW
    legs = [f"phys.{n}{mark}" for mark in ("'", "") for n in range(lattice.site_count)]
    found = dense.contracted(tn.MPO.from_model(lattice, model, device=device).tensors(), legs)
    expected = dense.hamiltonian(lattice, model).toarray()
    assert np.allclose(found.reshape(expected.shape), expected)


def test_the_mpo_is_no_larger_than_its_terms_need():
    assert tn.MPO.from_model(chain(9), HEISENBERG).bond_dim == 5
    assert tn.MPO.from_model(chain(9), tn.Model.ising(h=1)).bond_dim == 3
    assert tn.MPO.from_model(tn.Lattice("square", [2, 9]), HEISENBERG).bond_dim == 8


@pytest.mark.parametrize(
    ("name", "kind", "lattice", "pattern"),
    [
        ("mps", tn.MPS, tn.Lattice("square", [2, 3]), "abP,cdQ,efR,bcS,deT,fgU->PQRSTU"),
        ("periodic_mps", tn.PeriodicMPS, chain(3, "periodic"), "abP,bcQ,caR->PQR"),
        ("purified_mps", tn.PurifiedMPS, chain(3), "abxP,bcyQ,cdzR->PQRxyz"),
        ("infinite_mps", tn.MPS, chain(2, "infinite"), "abP,bcQ,cdR,deS,efT,faU"),
    ],
)
def test_files_of_format_1_still_open(name, kind, lattice, pattern, device):
    state = tn.load(ROOT / "tests" / "stored" / f"{name}-format-1.h5", device)
    assert (type(state), state.lattice, state.log_scale) == (kind, lattice, 2.5)
    arrays = [(np.arange(t.size) + 1j * n).reshape(t.shape) for n, t in enumerate(state.nodes)]
    assert all(np.array_equal(t.numpy(), a) for t, a in zip(state.nodes, arrays, strict=True))
    # These tensors are so close to rank 1 that three cells stand for infinitely many.
    psi = np.einsum(pattern, *arrays * (3 if lattice.is_infinite else 1))
    assert np.allclose(state.density_matrix(1), dense.density_matrix(psi, [1]), atol=1e-6)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: tn.MPS.random(tn.Lattice("square", [2, 2], "infinite"), 2), "ansatz 'peps'"),
        (lambda: tn.PeriodicMPS.random(chain(4), 2), "needs a periodic chain"),
        (lambda: tn.MPS.random(chain(4), 0), "bond_dim must be at least 1"),
        (lambda: tn.MPS.random(chain(4), 2, phys_dim=0), "phys_dim must be at least 1"),
        (lambda: tn.MPS.from_arrays(chain(2), [np.ones((1, 1, 2))]), "needs 2 arrays"),
        (lambda: tn.MPS.from_arrays(chain(2), np.ones((2, 2, 2))), "left, right, phys"),
        (lambda: tn.MPS.from_arrays(chain(2), np.ones((2, 2, 2, 2))), "open edge"),
        (lambda: tn.MPS.from_arrays(chain(2), np.ones((2, 1, 1, 2)) * np.nan), "NaN"),
        (lambda: tn.MPO.from_model(chain(2, "infinite"), SKEW), "finite lattice"),
        (lambda: tn.MPS.random(chain(3), 2).spectrum(2), "no link 2"),
        (lambda: tn.MPS.random(chain(3), 2).density_matrix(1, 1), "twice"),
        (lambda: tn.PeriodicMPS.random(chain(3, "periodic"), 2).canonical(), "opened"),
        (lambda: measure(tn.MPS.random(chain(3), 2), SKEW, 3), "distance of 2 at most"),
        (lambda: measure(tn.MPS.random(chain(3), 2), SKEW, -1), "at least 0"),
        (lambda: measure(tn.MPS.random(chain(3), 2, phys_dim=3), SKEW), "spin 0.5"),
    ],
)
def test_bad_input_is_refused(work, message):
    with pytest.raises(ValueError, match=message):
        work()
