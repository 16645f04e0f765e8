"""A run that goes on from any record's snapshot gives exactly what the whole run gave."""

import json

import numpy as np
import pytest
from support.infinite import ising_array, regauged
from support.states import generic_model, generic_state

import tnsp_gpu as tn
from tnsp_gpu.networks import Measurement, Snapshot
from tnsp_gpu.peps.environments.request import Request
from tnsp_gpu.peps.measuring import measurements, plan_measurement
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.peps.update.simple import restored_sweep


def stored(record):
    """As after a checkpoint: through strict JSON, and with new arrays on the host."""
    values, tensors = record.snapshot()
    return Snapshot(
        json.loads(json.dumps(values, allow_nan=False)),
        {
            name: [tn.Tensor(t.to("cpu").data.copy("K"), t.names) for t in group]
            for name, group in tensors.items()
        },
    )


@pytest.mark.parametrize(
    ("ansatz", "lattice", "dtype", "model", "options"),
    [
        (tn.PEPS, tn.Lattice("square", [2, 3]), "float32", tn.Model.heisenberg(J2=0.3), {}),
        (tn.PEPS, tn.Lattice("square", [1, 2], "infinite"), "float64", generic_model(), {}),
        (tn.PEPS, tn.Lattice("chain", 4), "float64", tn.Model.ising(h=3), {"tolerance": 0.05}),
        (tn.PESS, tn.Lattice("kagome", [2, 1]), "complex64", generic_model(), {"order": 1}),
    ],
)
def test_simple_update(ansatz, lattice, dtype, model, options, device):
    state = generic_state(lattice, 3, device, ansatz=ansatz, dtype=dtype)

    def run(resume=None):
        schedule = {"tau": [0.3, 0.01], "sweeps": 2, "bond_dim": 2}
        return list(tn.simple_update(state, model, **schedule, **options, resume=resume))

    def described(sweep):
        tensors = [t.numpy().tobytes() for t in (*sweep.state.nodes, *sweep.state.weights)]
        return repr(sweep), sweep.state.log_scale, tensors

    whole = run()
    for done, sweep in enumerate(whole, 1):
        snapshot = stored(sweep)
        again = [restored_sweep(state, snapshot), *run(snapshot)]
        assert list(map(described, again)) == list(map(described, whole[done - 1 :]))


def planned(state, contraction, chis, sweeps=12):
    request = Request((1, 2), 0, chis, sweeps, 1e-6, 10**9)
    return plan_measurement(StateShape.of(state), contraction, request)


def outcome(record):
    if not isinstance(record, Measurement):
        return record.chi, record.change
    return repr(record), record.density_matrices.pairs[2].tobytes()


def check_measuring(state, plan, every=1):
    model = generic_model(second_neighbours=True)
    whole = list(measurements(state, model, plan))
    places = [n for n, record in enumerate(whole) if not isinstance(record, Measurement)]
    for n in {*places[::every], *(n for n in places if n + 1 not in places)}:
        rest = measurements(state, model, plan, stored(whole[n]))
        assert list(map(outcome, rest)) == list(map(outcome, whole[n + 1 :]))


@pytest.mark.parametrize("symmetric", [False, True])
def test_ctmrg(symmetric, device):
    lattice, array = tn.Lattice("square", [1, 2], "infinite"), ising_array(0.25) * [1.1, 1]
    arrays = [array, array[..., ::-1]] if symmetric else regauged(lattice, [array, array**2], 0)
    state = tn.PEPS.from_arrays(lattice, arrays, device=device)
    check_measuring(state, planned(state, "ctmrg", (8, 9), sweeps=6), every=3)


@pytest.mark.parametrize("memory", [0, 10**9])
def test_boundary_mps(memory, device):
    lattice = tn.Lattice("square", [4, 2])
    arrays = [node.numpy() for node in generic_state(lattice, 2, "cpu").nodes]
    state = tn.PEPS.from_arrays(lattice, regauged(lattice, arrays, 0, 30), device=device)
    plan = planned(state, "boundary_mps", (1, 3))
    request = Request((1, 2), 0, (1, 3), 1, 1e-6, memory)
    check_measuring(state, plan._replace(request=request), every=3)


def test_local(device):
    state = generic_state(tn.Lattice("square", [2, 2]), 2, device)
    check_measuring(state, planned(state, "local", (), sweeps=3))


def test_a_snapshot_of_another_plan_starts_the_measurement_again(device):
    state, model = generic_state(tn.Lattice("square", [3, 3]), 2, device), generic_model()
    *_, record, _ = measurements(state, model, planned(state, "boundary_mps", (1,)))
    plan = planned(state, "boundary_mps", (16,))
    *_, found = measurements(state, model, plan, stored(record))
    np.testing.assert_allclose(found.energy, tn.measure(state, model, contraction="exact").energy)
