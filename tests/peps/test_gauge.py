import numpy as np
import pytest
from support import dense
from support.infinite import regauged
from support.states import generic_model, generic_state, last_sweep

import tnsp_gpu as tn
from tnsp_gpu.peps.gauge import is_skewed

LATTICE = tn.Lattice("square", [3, 4])


def skewed(state, condition, device):
    arrays = regauged(LATTICE, [node.numpy() for node in state.nodes], 0, condition)
    return tn.PEPS.from_arrays(LATTICE, arrays, device=device)


@pytest.mark.parametrize("contraction", ["exact", "boundary_mps"])
@pytest.mark.parametrize("condition", [3, 100])
def test_a_skewed_gauge_changes_no_measurement(contraction, condition, device):
    state, model = generic_state(LATTICE, 2, "cpu"), generic_model()
    expected = dense.energy(dense.wave_function(state), LATTICE, model)
    found = tn.measure(skewed(state, condition, device), model, contraction=contraction)
    assert found.energy == pytest.approx(expected, abs=1e-7)


def test_an_exact_result_that_rounding_has_spoilt_is_refused(monkeypatch):
    monkeypatch.setattr("tnsp_gpu.peps.measuring.is_skewed", lambda _: False)
    state = skewed(generic_state(LATTICE, 2, "cpu"), 1000, "cpu")
    with pytest.raises(ArithmeticError, match="rounding has spoilt"):
        tn.measure(state, generic_model(), contraction="exact")


def test_a_state_from_the_simple_update_needs_no_balancing(device):
    start = tn.PEPS.product(LATTICE, np.ones((12, 2)), device=device)
    assert not is_skewed(last_sweep(start, generic_model(), tau=0.1, sweeps=5, bond_dim=3).state)
