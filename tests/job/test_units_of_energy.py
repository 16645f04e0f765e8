import numpy as np
import pytest
from support.jobs import EVERY_METHOD

import tnsp_gpu as tn


def in_units(job, unit):
    steps = [
        step | {key: np.divide(step[key], unit).tolist() for key in {"tau", "dt", "beta"} & {*step}}
        for step in job["step"]
    ]
    model = {"name": "heisenberg", "J": unit, "delta": 0.9}
    result = tn.run(job | {"model": model, "step": steps}, device="cpu")
    return result["energy_per_site"] / unit, (result["energy_error"] or 0) / unit


@pytest.mark.parametrize("name", EVERY_METHOD)
def test_energies_and_their_errors_are_proportional_to_the_coupling(name):
    expected = in_units(EVERY_METHOD[name], 1.0)
    for unit in (2.0**664, 2.0**-664):
        assert in_units(EVERY_METHOD[name], unit) == pytest.approx(expected, rel=1e-6)
