import numpy as np
import pytest
from support import dense
from support.memory import long_case, traced_peak
from support.sampling import conserving_model, projected
from support.states import generic_model, generic_state

import tnsp_gpu as tn
from tnsp_gpu.backend.ranks import ALONE
from tnsp_gpu.peps.sampling import budget
from tnsp_gpu.peps.sampling.gradient_descent import descend
from tnsp_gpu.peps.sampling.gradient_plan import plan_gradient
from tnsp_gpu.peps.shape import StateShape

LATTICE = tn.Lattice("square", [2, 2])


def energy(state, model):
    return dense.energy(projected(state, state.sector), state.lattice, model)


@pytest.mark.parametrize(
    ("model", "options", "accuracy"),
    [
        (generic_model(), {"bond_dim": 3}, 0.01),
        (conserving_model(), {"sector": 0}, 0.01),
        (tn.Model.ising(h=2), {"optimizer": "sign", "rate": 0.1}, 0.01),
    ],
    ids=["complex, growing", "complex in a sector", "signs"],
)
def test_the_descent_nears_the_ground_state(model, options, accuracy, device):
    start = tn.PEPS.random(LATTICE, 2, device=device, seed=0)
    *_, last = tn.gradient(start, model, sweeps=40, samples=128, **options)
    assert last.state.bond_dim == options.get("bond_dim", 2)
    assert last.state.sector == options.get("sector")
    assert energy(last.state, model) == pytest.approx(
        dense.ground_energy(LATTICE, model), rel=accuracy
    )


def test_a_step_that_blows_up_is_undone(device):
    model = tn.Model.heisenberg()
    start = generic_state(LATTICE, 2, device, dtype="float64")
    *_, good = tn.gradient(start, model, sweeps=15, samples=128, sector=0)
    sweeps = list(tn.gradient(good.state, model, sweeps=8, samples=128, optimizer="sign", rate=50))
    assert sweeps[0].undone
    assert (sweeps[0].converged, sweeps[1].rate) == (False, pytest.approx(0.005))
    assert np.isfinite([sweep.energy_per_site for sweep in sweeps]).all()
    assert energy(sweeps[-1].state, model) < 0.95 * energy(good.state, model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "adam"}, "optimizer"),
        ({"rate": 0}, "above 0"),
        ({"bond_dim": 1}, "not cut them from 2 to 1"),
        ({"samples": 0}, "at least 1"),
    ],
)
def test_bad_settings_are_refused_at_the_call(options, message):
    with pytest.raises(ValueError, match=message):
        tn.gradient(generic_state(LATTICE, 2, "cpu"), tn.Model.heisenberg(), **options)


@pytest.mark.parametrize(
    ("size", "bond_dim", "j2", "samples"),
    [([3, 3], 4, 0, 512), long_case([5, 5], 4, 0, 1024), long_case([4, 5], 3, 0.5, 512)],
)
def test_the_planned_memory_bounds_the_peak(size, bond_dim, j2, samples, monkeypatch):
    monkeypatch.setattr(budget, "warm_up_sweeps", lambda _: 1)
    state = tn.PEPS.random(tn.Lattice("square", size), bond_dim, seed=0)
    model, resources = tn.Model.heisenberg(J2=j2), budget.Resources(10**9, 1 << 22, 1, 1)
    options = {"chi": None, "rate": None, "optimizer": "sr", "sector": None, "seed": (0,)}
    plan = plan_gradient(
        StateShape.of(state),
        model,
        resources,
        bond_dim=bond_dim,
        sweeps=1,
        samples=samples,
        **options,
    )
    peak = traced_peak(lambda: list(descend(state, model, plan, ALONE)))
    assert peak <= plan.cost.peak_bytes <= 1.5 * peak + 1_500_000
