import json
from functools import partial

import pytest
from support.lines import FAR_SKEW, SKEW, chain, neel_state

import tnsp_gpu as tn
from tnsp_gpu.networks import Snapshot

DMRG = partial(tn.dmrg, model=FAR_SKEW, bond_dim=[2, 4], sweeps=2)
TEBD = partial(tn.tebd, model=SKEW, sweeps=2, bond_dim=3)
RUNS = {
    "dmrg": lambda device: partial(DMRG, neel_state(chain(6), device)),
    "ring": lambda device: partial(DMRG, neel_state(chain(5, "periodic"), device, tn.PeriodicMPS)),
    "real time": lambda device: partial(TEBD, neel_state(chain(7), device), dt=[0.3, 0.1]),
    "infinite": lambda device: partial(
        TEBD, neel_state(chain(2, "infinite"), device), tau=[0.3, 0.1], tolerance=0.1
    ),
    "thermal": lambda device: partial(
        tn.thermal, tn.PurifiedMPS.infinite_temperature(chain(4), device=device), SKEW, beta=0.15
    ),
}


def stored(snapshot):
    tensors = {key: [t.to("cpu") for t in group] for key, group in snapshot.tensors.items()}
    return Snapshot(json.loads(json.dumps(snapshot.values, allow_nan=False)), tensors)


def summary(sweep):
    numbers = [value for name, value in vars(sweep).items() if isinstance(value, int | float)]
    return [*numbers, sweep.state.log_scale, *sweep.state.density_matrix(0, 1).ravel()]


@pytest.mark.parametrize("name", RUNS)
def test_a_run_goes_on_from_any_record_as_if_never_stopped(name, device):
    run = RUNS[name](device)
    sweeps = list(run())  # the snapshots are taken only after all later sweeps
    expected = [summary(sweep) for sweep in sweeps]
    for done, sweep in enumerate(sweeps, 1):
        found = [summary(later) for later in run(resume=stored(sweep.snapshot()))]
        assert found == [pytest.approx(row, abs=1e-10) for row in expected[done:]]
