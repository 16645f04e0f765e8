"""States to and from quimb. Loading and compiling it is slow, so these run with the installs."""

from dataclasses import replace

import numpy as np
import pytest
from support import dense
from support.states import generic_model, generic_state

import tnsp_gpu as tn
from tnsp_gpu.mps import MPS, PeriodicMPS, PurifiedMPS

pytestmark = [pytest.mark.install, pytest.mark.filterwarnings("ignore:::(quimb|cotengra|numba)")]

MODEL = generic_model()
STATES = [
    (tn.PEPS, tn.Lattice("square", [2, 3])),
    (tn.PEPS, tn.Lattice("square", [3, 3], "periodic")),
    (tn.PEPS, tn.Lattice("square", [2, 3], "periodic")),
    (tn.PEPS, tn.Lattice("square", [2, 3], ["open", "periodic"])),
    (tn.PEPS, tn.Lattice("square", [1, 4])),
    (tn.PEPS, tn.Lattice("honeycomb", [2, 2])),
    (tn.PESS, tn.Lattice("kagome", [1, 2])),
    (MPS, tn.Lattice("chain", 6)),
    (MPS, tn.Lattice("square", [2, 3])),  # which runs down the columns
    (MPS, tn.Lattice("square", [3, 2])),
    (PeriodicMPS, tn.Lattice("chain", 5, "periodic")),
    (PeriodicMPS, tn.Lattice("chain", 2, "periodic")),
]
each_state = pytest.mark.parametrize(("ansatz", "lattice"), STATES, ids=str)


@pytest.fixture
def qtn():
    import quimb.tensor

    return quimb.tensor


def wave_function(network):
    indices = [network.site_ind(site) for site in network.gen_site_coos()]
    return network.contract(all, output_inds=indices, optimize="greedy").data


def energy_by_quimb(network, lattice):
    sites = list(network.gen_site_coos())
    terms = [((site,), MODEL.site_operator) for site in sites]
    terms += [((sites[a], sites[b]), MODEL.pair_operators[1]) for a, b in dense.bonds(lattice)]
    return sum(network.local_expectation_exact(h, where, optimize="greedy") for where, h in terms)


def our_energy(state):
    return tn.measure(state, MODEL).energy


@each_state
def test_quimb_computes_our_energy(ansatz, lattice, device):
    state = generic_state(lattice, 2, device, ansatz=ansatz)
    energy = energy_by_quimb(tn.to_quimb(state), lattice)
    assert energy == pytest.approx(our_energy(state), abs=1e-10)
    assert energy == pytest.approx(dense.energy(dense.wave_function(state), lattice, MODEL))


def test_quimbs_own_methods_for_grids_and_lines_take_our_states(qtn, device):
    state = generic_state(tn.Lattice("square", [2, 3]), 2, device)
    pairs = {
        (divmod(a, 3), divmod(b, 3)): MODEL.pair_operators[1] for a, b in dense.bonds(state.lattice)
    }
    terms = qtn.LocalHam2D(2, 3, pairs, MODEL.site_operator).terms
    energy = tn.to_quimb(state).compute_local_expectation(terms, max_bond=64, normalized=True)
    assert energy == pytest.approx(our_energy(state), abs=1e-8)

    state = generic_state(tn.Lattice("chain", 6), 3, device, ansatz=MPS)
    terms = qtn.LocalHam1D(6, MODEL.pair_operators[1], MODEL.site_operator).terms
    energy = tn.to_quimb(state).compute_local_expectation_canonical(terms)
    assert energy == pytest.approx(our_energy(state), abs=1e-10)


@each_state
def test_a_state_comes_back_as_it_went(ansatz, lattice, device):
    state = generic_state(lattice, 2, device, ansatz=ansatz, dtype="complex64")
    back = tn.from_quimb(tn.to_quimb(state), lattice, device=device)
    assert (back.lattice, back.dtype, back.device) == (lattice, state.dtype, device)
    np.testing.assert_allclose(dense.wave_function(back), dense.wave_function(state), 1e-4)


@pytest.mark.parametrize(
    ("kind", "size", "cyclic"),
    [
        ("square", [2, 3], False),
        ("square", [3, 3], True),
        ("chain", [6], False),
        ("chain", [5], True),
    ],
)
def test_we_compute_the_energy_of_quimbs_state(kind, size, cyclic, qtn, device):
    make = qtn.PEPS.rand if kind == "square" else qtn.MPS_rand_state
    network = make(*size, 2, dtype="complex128", cyclic=cyclic, seed=1)
    network.equalize_norms_(1.0)  # which moves the scale into `exponent`
    for tensor in network:
        tensor.transpose_(*sorted(tensor.inds, reverse=True))
    state, lattice = (
        tn.from_quimb(network, device=device),
        tn.Lattice(kind, size, "periodic" if cyclic else "open"),
    )
    assert state.lattice == lattice
    np.testing.assert_allclose(dense.wave_function(state), wave_function(network), 1e-9)
    assert our_energy(state) == pytest.approx(energy_by_quimb(network, lattice), abs=1e-10)


def test_a_network_on_any_graph_comes_over(qtn):
    network = qtn.TN_from_edges_rand([(0, 1), (1, 2), (2, 0), (2, 3)], 3, phys_dim=2, seed=1)
    np.testing.assert_allclose(dense.wave_function(tn.from_quimb(network)), wave_function(network))


def test_what_has_no_counterpart_is_refused(qtn):
    chain, grid = tn.Lattice("chain", 4), tn.Lattice("square", [2, 2])
    with pytest.raises(ValueError, match="finite lattice"):
        tn.to_quimb(tn.PEPS.random(tn.Lattice("square", [2, 2], "infinite"), 2))
    with pytest.raises(ValueError, match="projected on Sz = 0"):
        tn.to_quimb(replace(tn.PEPS.random(grid, 2), sector=0.0))
    with pytest.raises(TypeError, match="pure MPS"):
        tn.to_quimb(PurifiedMPS.infinite_temperature(chain))
    with pytest.raises(TypeError, match="not MatrixProductOperator"):
        tn.from_quimb(qtn.MPO_identity(4))
    with pytest.raises(ValueError, match="does not cover"):
        tn.from_quimb(qtn.PEPS.rand(2, 3, 2), grid)
    with pytest.raises(ValueError, match="share a bond"):
        tn.from_quimb(qtn.PEPS.rand(2, 2, 2), chain)
    with pytest.raises(ValueError, match="contract its gates"):
        tn.from_quimb(qtn.PEPS.rand(2, 2, 2).gate(np.eye(2), (0, 0)))
