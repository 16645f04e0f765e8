import pytest

import tnsp_gpu as tn
from tnsp_gpu.tensor import ordering


def torus(length, size):
    def site(r, c):
        legs = (f"h{r},{c}", f"v{r},{c}", f"h{r},{(c + 1) % length}", f"v{(r + 1) % length},{c}")
        return dict.fromkeys(legs, size)

    return [site(r, c) for r in range(length) for c in range(length)]


@pytest.mark.parametrize("count", [2, 3, 6, 20])
def test_a_chain_is_contracted_from_its_vector(count):
    chain = [{f"n{n}": 50, f"n{n + 1}": 50} for n in range(count)] + [{f"n{count}": 50}]
    assert tn.contraction_cost(chain).flops == 2 * count * 50**2
    assert tn.contraction_cost(chain, dtype="complex").flops == 8 * count * 50**2


def test_slicing_an_open_leg_costs_no_arithmetic():
    operands = [{"i": 4096, "j": 64}, {"j": 64, "k": 4}]
    sliced = tn.contraction_cost(operands, memory_limit="300kB")
    assert 8 * 4096 * 4 < sliced.peak_bytes <= 300_000
    assert sliced.flops == 2 * 4096 * 64 * 4


def test_a_tighter_limit_is_met_by_more_arithmetic():
    whole = tn.contraction_cost(torus(4, 4))
    sliced = tn.contraction_cost(torus(4, 4), memory_limit=whole.peak_bytes // 10)
    assert sliced.peak_bytes <= whole.peak_bytes // 10
    assert whole.flops <= sliced.flops < 10 * whole.flops


def test_slicing_never_reports_more_memory_than_not_slicing():
    operands = [{"i": 64}, {"j": 64}]
    assert tn.contraction_cost(operands, memory_limit=8).peak_bytes <= 8 * (64 * 64 + 2 * 64)


def test_slices_too_thin_ever_to_finish_are_not_offered():
    operands = [{"i": 10**5, "j": 10**5}, {"i": 10**5, "j": 10**5}]
    assert tn.contraction_cost(operands, memory_limit=100).peak_bytes > 100


def test_a_hopeless_network_is_given_up_after_few_trials(monkeypatch):
    trials = []
    schedule = ordering._schedule
    monkeypatch.setattr(ordering, "_schedule", lambda *args: trials.append(1) or schedule(*args))
    assert tn.contraction_cost(torus(6, 64), memory_limit="1GB").peak_bytes > 10**12
    assert len(trials) < 3000


def test_a_grid_that_cannot_fit_is_refused_after_little_search(monkeypatch):
    """It builds a schedule for each halving, and not for each mode that might be halved."""
    made, schedule = [], ordering._schedule
    monkeypatch.setattr(ordering, "_schedule", lambda *args: made.append(0) or schedule(*args))
    lattice = tn.Lattice("square", [12, 12])
    tensors = [tn.ones({f"b{end.bond}": 7 for end in ends}) for ends in lattice.ends]
    with pytest.raises(tn.OutOfMemoryError, match="even in slices"):
        tn.contract(*tensors, memory_limit="20MB")
    assert len(made) < 50
