from dataclasses import replace

import numpy as np
import pytest
from support import dense
from support.states import generic_model, generic_state, last_sweep

import tnsp_gpu as tn
from tnsp_gpu import measure
from tnsp_gpu.networks import Cost
from tnsp_gpu.peps.environments import exact

SQUARE = tn.Lattice("square", [2, 3])


def projected(state):
    psi = dense.wave_function(replace(state, sector=None))
    return psi * (((state.phys_dim - 1) / 2 - np.indices(psi.shape)).sum(0) == state.sector)


@pytest.mark.parametrize("strategy", ["wave function", "sweep"])
@pytest.mark.parametrize(
    ("ansatz", "lattice", "d", "sector"),
    [
        (tn.PEPS, SQUARE, 2, 1),
        (tn.PEPS, SQUARE, 2, -3),
        (tn.PEPS, tn.Lattice("square", [2, 2], "periodic"), 3, -1),
        (tn.PESS, tn.Lattice("kagome", [1, 1]), 2, 0.5),
    ],
)
def test_exact_contraction_projects(ansatz, lattice, d, sector, strategy, device, monkeypatch):
    order = range(lattice.site_count)[::-1] if strategy == "sweep" else None
    monkeypatch.setattr(exact, "_plan", lambda *_: exact._Plan(Cost(0, 0), order))
    state = replace(generic_state(lattice, 2, device, ansatz=ansatz, d=d), sector=sector)
    model = generic_model(spin=(d - 1) / 2, second_neighbours=True)
    found = measure(state, model)
    assert found.energy == pytest.approx(dense.energy(projected(state), lattice, model))
    assert sum(found.expectation("Sz")) == pytest.approx(sector)


@pytest.mark.parametrize("contraction", ["boundary_mps", "ctmrg", "local"])
def test_the_other_methods_object(contraction):
    state = replace(generic_state(SQUARE, 2, "cpu"), sector=0)
    with pytest.raises(ValueError, match="total Sz; use 'exact' or 'monte_carlo'"):
        measure(state, generic_model(), contraction=contraction)


def test_auto_does_not_fall_back_on_a_method_that_ignores_the_sector():
    state = replace(tn.PEPS.random(tn.Lattice("triangular", [8, 8]), 3, seed=0), sector=0)
    with pytest.raises(ValueError, match="too large to contract exactly"):
        measure(state, generic_model())


@pytest.mark.parametrize("sector", [0.5, 4])
def test_a_sector_that_the_sites_cannot_have_is_refused(sector):
    with pytest.raises(ValueError, match="cannot have total Sz"):
        measure(replace(generic_state(SQUARE, 2, "cpu"), sector=sector), generic_model())


def test_the_simple_update_keeps_a_conserved_sector(device):
    lattice, model = tn.Lattice("chain", 2), tn.Model.heisenberg()
    state = replace(generic_state(lattice, 2, device), sector=0)
    cooled = last_sweep(state, tn.Model.heisenberg(h=5), tau=1, sweeps=1).state
    assert cooled.sector == 0
    singlet, triplet = (abs(np.sum(projected(state) * [[0, 1], [s, 0]])) ** 2 for s in (-1, 1))
    singlet *= np.exp(2)
    expected = (triplet - 3 * singlet) / (triplet + singlet) / 4
    assert measure(cooled, model).energy == pytest.approx(expected)
    with pytest.raises(ValueError, match="does not conserve"):
        tn.simple_update(state, tn.Model.ising(h=1), tau=0.1)
