"""Random small jobs against exact diagonalisation. docs/trust.md has the counts."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.jobs import launched
from support.survey import exact_energy, random_job

pytestmark = pytest.mark.validate

JOBS = 200
# In a process of its own, since a peak is that of the process.
_PROGRAM = """
import json, sys
import tnsp_gpu as tn
from tnsp_gpu.job.running.options import Options
from tnsp_gpu.job.running.runner import planned

job = json.loads(sys.argv[1])
with planned(job, (), Options("cpu")) as plan:
    forecast = max(plan.peaks)
print(json.dumps(tn.run(job, device="cpu", threads=1) | {"forecast": forecast}))
"""


def outcome(seed):
    job = random_job(seed)
    with launched(json.dumps(job), program=("-c", _PROGRAM)) as process:
        printed, complaint = process.communicate()
    assert process.returncode == 0, (job, complaint)
    result, exact = json.loads(printed), exact_energy(job)
    return {
        "seed": seed,
        "error": (result["energy"] - exact) / abs(exact),
        "cautions": result["cautions"],
        "memory": result["peak_memory_bytes"] / result["forecast"],
    }


def test_a_poor_energy_has_a_caution_and_a_good_one_seldom():
    with ThreadPoolExecutor(min(os.cpu_count(), 8)) as pool:
        found = list(pool.map(outcome, range(JOBS)))
    good = [job for job in found if job["error"] <= 1e-3]
    poor = [job for job in found if job["error"] > 1e-2]
    between = [job for job in found if 1e-3 < job["error"] <= 1e-2]
    for name, jobs in (("within 0.1%", good), ("0.1% to 1%", between), ("over 1% off", poor)):
        print(f"{name}: {len(jobs)} jobs, {sum(bool(j['cautions']) for j in jobs)} with a caution")
    for job in found:
        if bool(job["cautions"]) != (job["error"] > 1e-3):
            print(job)
    print(f"the largest peak is {max(job['memory'] for job in found):.2f} of its forecast")

    assert min(job["error"] for job in found) > -1e-7
    assert [job for job in poor if not job["cautions"]] == []
    false_alarms = [job for job in good if job["cautions"]]
    assert len(false_alarms) < 0.1 * len(good), false_alarms
    assert [job for job in found if job["memory"] > 1] == []
