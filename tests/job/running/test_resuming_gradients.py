import os
import signal

import pytest
from support.jobs import comparable, small_job

import tnsp_gpu as tn
from tnsp_gpu.job.running.progress import Progress
from tnsp_gpu.peps.sampling.chains import Chains


def test_a_step_that_is_stopped_after_every_sweep_repeats_none(tmp_path, device, monkeypatch):
    def counted(*arguments):
        swept.append(arguments[3])
        return sweep_chains(*arguments)

    swept, sweep_chains = [], Chains.swept
    monkeypatch.setattr(Chains, "swept", counted)
    step = {"method": "gradient", "sweeps": 2, "samples": 16, "bond_dim": 3}
    job = small_job(step=[step], lattice={"size": [2, 2]}, state={"init": "random"})
    whole, at_once = tn.run(job, device=device), swept.copy()
    swept.clear()
    monkeypatch.setattr(Progress, "advance", lambda *_: os.kill(os.getpid(), signal.SIGTERM))
    # Each of the two warm-ups has 10 sweeps, and the measurement takes 2.
    for _ in range(10 + 2 + 10 + 2):
        with pytest.raises(SystemExit, match="75"):
            tn.run(job, tmp_path, device)
    result = tn.run(job, tmp_path, device)
    assert (swept, result["steps"][0]["sweeps"]) == (at_once, 2)
    assert comparable(result) == pytest.approx(comparable(whole), abs=1e-10)
