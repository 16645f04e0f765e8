import numpy as np
import pytest
from support.lines import HEISENBERG
from support.memory import traced_peak

import tnsp_gpu as tn
from tnsp_gpu.job.input.conversion import to_job
from tnsp_gpu.job.problem.definition import define
from tnsp_gpu.mps.forecast import cost
from tnsp_gpu.mps.site_order import bond_sizes


def test_a_job_repeats_a_cell_that_is_too_short_for_a_gate(device):
    job = {
        "lattice": {"kind": "chain", "size": [1], "boundary": "infinite"},
        "model": {"name": "ising", "h": 0.7},
        "step": [{"method": "thermal", "beta": 0.52, "tau": 0.05, "bond_dim": 8}],
    }
    result = tn.run(job, device=device)
    fermions = np.abs(1 - 0.7 * np.exp(2j * np.pi * np.arange(200) / 200))
    exact = -np.mean(fermions * np.tanh(0.52 * fermions))
    assert result["energy_per_site"] == pytest.approx(exact, abs=1e-4)
    assert result["job"]["lattice"]["size"] == [2]


def test_a_loaded_ladder_is_planned_along_its_own_line(tmp_path):
    lattice, sizes = tn.Lattice("square", [2, 8]), bond_sizes(16, 2, 16, False)
    generator = np.random.default_rng(0)
    state = tn.MPS.from_arrays(
        lattice, [generator.random((*sizes[n : n + 2], 2)) for n in range(16)]
    )
    state.save(tmp_path / "wide.h5")
    job = {
        "lattice": {"kind": "square", "size": [2, 8]},
        "model": {"name": "heisenberg"},
        "state": {"load": str(tmp_path / "wide.h5")},
        "step": [{"method": "dmrg", "sweeps": 1}],
    }
    start = define(to_job(job), tmp_path).start
    planned = cost("dmrg", "mps", lattice, HEISENBERG, 16, by_columns=start.by_columns)

    def sweep():
        return list(tn.dmrg(state, HEISENBERG, sweeps=1))

    sweep()  # fills the caches of plans
    assert traced_peak(sweep) <= planned.peak_bytes
    assert planned.peak_bytes > cost("dmrg", "mps", lattice, HEISENBERG, 16).peak_bytes
