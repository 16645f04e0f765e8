"""The worked examples: small in every run of the tests, and at full size in `make validate`."""

import re
import runpy
import sys
from itertools import islice, product

import numpy as np
import pytest
from scipy.linalg import expm
from support import dense
from support.jobs import EXAMPLES

import tnsp_gpu as tn
from tnsp_gpu import classic

TORUS = tn.Lattice("square", [4, 4], "periodic")


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


@pytest.fixture
def printed(device, monkeypatch, capsys):
    """Runs an example as a script, and gives the decimal numbers of its last line."""

    def run(name, options=""):
        monkeypatch.setattr(sys, "argv", [name, "--device", device, *options.split()])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        line = capsys.readouterr().out.splitlines()[-1]
        return [float(word) for word in re.findall(r"-?\d+\.\d+", line)]

    yield run
    classic.set_device("cpu")


def test_appendix_gives_the_bond_weights_of_the_original(printed):
    weights = printed("paper_appendix", "--bond-dim 2 --tau 0.1 --sweeps 100 --stages 1")
    assert weights == [1, 0.17506]


def test_appendix_follows_its_schedule_in_single_precision():
    """Against the same method in NumPy, from the same start. Legs: left, down, right, up, spin."""
    appendix, start = example("paper_appendix"), {}
    classic.set_seed(5)
    appendix["initialPEPS"](start, 4, 4, 2)
    classic.set_seed(5)
    nodes = appendix["PEPSrun"](D=2, tau=0.5, runningnum=1, stages=2)

    sites = {place: node.site.numpy().astype(float) for place, node in start.items()}
    h = sum(np.kron(*[dense.spin_matrix(name)] * 2) for name in ("Sx", "Sy", "Sz")).real
    pairs = list(product(range(1, 5), repeat=2))
    bonds = [((i, j), 2, (i, j % 4 + 1), 0) for i, j in pairs]
    bonds += [((i, j), 1, (i % 4 + 1, j), 3) for j, i in pairs]
    weights = {bond[:2]: np.ones(2) for bond in bonds}
    for tau, (a, out, b, into) in product((0.5, 0.05), bonds):
        left = np.moveaxis(sites[a], out, -1).reshape(8, 2, 2) / weights[a, out]
        right = np.moveaxis(sites[b], into, -1).reshape(8, 2, 2)
        pair = np.einsum("xsk,ytk,stuv->xuyv", left, right, expm(-tau * h).reshape(2, 2, 2, 2))
        u, s, v = np.linalg.svd(pair.reshape(16, 16))
        weights[a, out] = kept = s[:2] / s[0]
        sites[a] = np.moveaxis((u[:, :2] * kept).reshape([2] * 5), -1, out)
        sites[b] = np.moveaxis((v[:2].T * kept).reshape([2] * 5), -1, into)

    for place, node in nodes.items():
        assert node.site.getclassType() == "real(kind=4)"
        np.testing.assert_allclose(node.Right.numpy(), np.diag(weights[place, 2]), atol=1e-5)
        np.testing.assert_allclose(node.Down.numpy(), np.diag(weights[place, 1]), atol=1e-5)


def ising_ring_energy(spins):
    return -2 / np.sin(np.pi / (2 * spins)) / spins


def test_mera_approaches_the_energy_of_a_small_ring_from_above(device):
    energies = example("mera_ising")["optimise"](chi=4, depth=1, device=device)
    assert 0 < list(islice(energies, 60))[-1] - ising_ring_energy(12) < 2e-3


def test_mera_script_runs(printed):
    assert -4 / np.pi < printed("mera_ising", "--chi 2 --sweeps 3")[0] < -0.5


def exact_energy_of_strings(strings, matrices):
    """Of the whole wave function at Sz = 0, with Marshall's sign put back."""
    spins = np.array(list(product((0, 1), repeat=16)))
    tables = np.einsum("sawx,sbxy,scyz,sdzw->sabcd", *(matrix.numpy() for matrix in matrices))
    psi = (spins.sum(axis=1) == 8) * (-1.0) ** (spins @ (np.indices((4, 4)).sum(axis=0).ravel()))
    for table, sites in zip(tables, strings, strict=True):
        psi *= table[tuple(spins[:, sites].T)]
    return dense.energy(psi, TORUS, tn.Model.heisenberg()) / 16


def check_string_bond_state(margin, **options):
    module = example("string_bond")
    matrices, energy, error = module["optimise"](**options)
    exact = exact_energy_of_strings(module["STRINGS"], matrices)
    assert abs(energy - exact) < 4 * error
    assert 0 < 1 - exact / -0.701780201 < margin


def test_string_bond_state_is_sampled_right_and_improves(device):
    check_string_bond_state(0.04, chains=128, steps=30, device=device)


def test_string_bond_script_runs(printed):
    assert -0.75 < printed("string_bond", "--bond-dim 3 --chains 32 --steps 2")[0] < -0.45


def test_trg_is_exact_on_a_small_torus(device):
    spins = np.array(list(product((1, -1), repeat=16)))
    energies = -sum(spins[:, a] * spins[:, b] for a, b in dense.bonds(TORUS))
    found = example("trg_ising")["log_partition"](0.3, chi=16, steps=4, device=device)
    assert found == pytest.approx(np.log(np.exp(-0.3 * energies).sum()) / 16, abs=1e-12)


def onsager_at_the_critical_point():
    catalan = 0.915965594177219
    return np.log(2) / 2 + 2 * catalan / np.pi


def test_trg_script_runs(printed):
    assert printed("trg_ising", "--chi 8")[0] == pytest.approx(
        onsager_at_the_critical_point(), abs=3e-4
    )


@pytest.mark.validate
def test_appendix_runs_at_the_size_of_the_paper(printed):
    weights = printed("paper_appendix")
    assert weights == sorted(weights, reverse=True)
    assert len(weights) == 4
    assert weights[1] == pytest.approx(0.16, abs=0.02)  # in the ferromagnet it would be 0


@pytest.mark.validate
def test_mera_reaches_the_critical_energy(printed):
    assert printed("mera_ising")[0] == pytest.approx(-4 / np.pi, abs=1e-4)


@pytest.mark.validate
@pytest.mark.parametrize("seed", range(3))
def test_string_bond_state_comes_within_two_percent(seed, device):
    check_string_bond_state(0.02, seed=seed, device=device)


@pytest.mark.validate
def test_trg_reaches_the_critical_partition_function(printed):
    assert printed("trg_ising")[0] == pytest.approx(onsager_at_the_critical_point(), abs=1e-5)
