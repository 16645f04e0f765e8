import pytest
from support import dense
from support.lines import HEISENBERG, chain, generic, label, last
from support.memory import long_case, peaks_with_and_without_the_kernel, traced_peak

import tnsp_gpu as tn
from tnsp_gpu.mps.forecast import cost
from tnsp_gpu.mps.tebd import TEBDSweep


def is_close_bound(predicted, peak):
    return peak <= predicted <= 1.5 * peak + 2_000_000


def read_all(sweeps):
    for sweep in sweeps:
        assert sweep.state.bond_dim
        if isinstance(sweep, TEBDSweep):
            sweep.observables()


WORK = {
    "dmrg": lambda state: read_all(tn.dmrg(state, HEISENBERG, sweeps=2)),
    "tebd": lambda state: read_all(tn.tebd(state, HEISENBERG, dt=0.3, sweeps=2)),
    "thermal": lambda state: read_all(tn.thermal(state, HEISENBERG, beta=1, tau=0.5, bond_dim=24)),
    "measure": lambda state: tn.measure(state, HEISENBERG),
}


@pytest.mark.parametrize(
    ("method", "kind", "lattice", "bond_dim", "dtype"),
    [
        ("dmrg", tn.MPS, chain(14), 32, "float64"),
        ("dmrg", tn.PeriodicMPS, chain(5, "periodic"), 6, "float64"),
        ("tebd", tn.MPS, chain(20), 24, "complex128"),
        ("thermal", tn.PurifiedMPS, chain(10), 24, "float64"),
        ("measure", tn.MPS, tn.Lattice("square", [3, 4]), 24, "float32"),
        ("measure", tn.PeriodicMPS, chain(8, "periodic"), 6, "float64"),
        ("measure", tn.MPS, chain(2, "infinite"), 24, "float64"),
        ("measure", tn.MPS, chain(30), 128, "float64"),
        long_case("dmrg", tn.MPS, chain(30), 128, "float64"),
        long_case("dmrg", tn.MPS, tn.Lattice("square", [4, 4]), 64, "float64"),
        long_case("dmrg", tn.PeriodicMPS, chain(6, "periodic"), 12, "float64"),
        long_case("tebd", tn.MPS, chain(100), 40, "complex64"),
        long_case("thermal", tn.PurifiedMPS, chain(120), 24, "float32"),
        long_case("measure", tn.PeriodicMPS, chain(8, "periodic"), 18, "float64"),
        long_case("measure", tn.MPS, chain(1, "infinite"), 128, "float64"),
        long_case("measure", tn.MPS, chain(8, "infinite"), 128, "float32"),
    ],
    ids=label,
)
def test_the_peak_is_a_close_upper_bound(method, kind, lattice, bond_dim, dtype, device):
    if device != "cpu":
        pytest.skip("traces host memory")
    state = generic(lattice, bond_dim, device, kind, dtype)
    WORK[method](state)  # fills the caches of plans
    peak = max(peaks_with_and_without_the_kernel(lambda: WORK[method](state)))
    predicted = cost(method, kind.ansatz, lattice, HEISENBERG, bond_dim, dtype).peak_bytes
    assert is_close_bound(predicted, peak)


@pytest.mark.validate
def test_the_peak_allows_for_the_restarts_of_dmrg(device):
    if device != "cpu":
        pytest.skip("traces host memory")
    state, model = generic(chain(60), 48, device, dtype="float64"), tn.Model.heisenberg(h=0.5)
    read_all(tn.dmrg(state, model, tolerance=1e-3))  # fills the caches of plans
    peak = traced_peak(lambda: read_all(tn.dmrg(state, model, tolerance=1e-3)))
    assert is_close_bound(cost("dmrg", "mps", state.lattice, model, 48).peak_bytes, peak)


@pytest.mark.parametrize("method", ["dmrg", "tebd", "measure"])
def test_costs_follow_the_bonds_that_a_lattice_can_fill(method):
    def of(length, bond_dim):
        return cost(method, "mps", chain(length), HEISENBERG, bond_dim)

    assert of(10, 100_000) == of(10, 32)
    assert of(100_000, 256).flops / of(10_000, 256).flops == pytest.approx(10, rel=0.01)
    assert of(100_000, 256).peak_bytes <= 10.1 * of(10_000, 256).peak_bytes


def test_a_variance_that_would_take_too_long_is_left_out(device):
    state = generic(tn.Lattice("square", [5, 5], "periodic"), 64, device, dtype="float64")
    assert tn.measure(state, tn.Model.heisenberg(J2=1)).variance is None


def test_a_tebd_sweep_waits_for_the_device_no_more_often_on_a_longer_chain(standin, device):
    def counts(length):
        sweeps = tn.tebd(generic(chain(length), 4, device), HEISENBERG, dt=0.1, sweeps=2)
        next(sweeps)
        with standin.measure() as counted:
            last(sweeps)
        return counted.synchronisations, counted.launches

    assert counts(40) == pytest.approx(counts(12), rel=0.05)


def test_a_small_frustrated_ring_has_its_variance_at_full_size(device):
    lattice, model = chain(12, "periodic"), tn.Model.heisenberg(-1, J2=1, h=1.2)
    state = generic(lattice, 64, device, dtype="float64")
    psi = dense.wave_function(state).ravel()
    image = dense.hamiltonian(lattice, model) @ psi
    expected = image @ image / (psi @ psi) - (psi @ image / (psi @ psi)) ** 2
    assert tn.measure(state, model).variance == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("method", "kind", "lattice"),
    [
        ("dmrg", tn.MPS, chain(6)),
        ("dmrg", tn.MPS, tn.Lattice("square", [2, 3])),
        ("dmrg", tn.PeriodicMPS, chain(5, "periodic")),
        ("tebd", tn.MPS, chain(8)),
        ("tebd", tn.MPS, chain(4, "infinite")),
        ("thermal", tn.PurifiedMPS, chain(6)),
        ("measure", tn.MPS, chain(8, "periodic")),
    ],
    ids=label,
)
def test_the_peak_allows_for_the_matrices_of_a_large_spin(method, kind, lattice, device):
    if device != "cpu":
        pytest.skip("traces host memory")
    state = kind.random(lattice, 2, phys_dim=9, dtype="complex128", seed=0)

    def model():
        return tn.Model.heisenberg(J2=0.3 * (method != "thermal"), h=0.1, spin=4)

    work = {
        "dmrg": lambda: read_all(tn.dmrg(state, model(), sweeps=2, tolerance=1e3)),
        "tebd": lambda: read_all(tn.tebd(state, model(), dt=[0.01, 0.03], sweeps=1)),
        "thermal": lambda: read_all(tn.thermal(state, model(), beta=0.01, bond_dim=2)),
        "measure": lambda: tn.measure(state, model()),
    }[method]
    work()
    peak = traced_peak(work)
    predicted = cost(method, kind.ansatz, lattice, model(), 2, "complex128").peak_bytes
    assert is_close_bound(predicted, peak)
