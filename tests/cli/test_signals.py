import json
import random
import signal
import time

import pytest
from support.jobs import SMALL_JOB, comparable, launched, saved_sweeps, tnsp, wait_for

ENDLESS = ["--set", "step.0.sweeps=10000000", "--set", "checkpoint.interval=0.05"]


@pytest.fixture
def job(tmp_path):
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    return tmp_path / "job.toml"


def test_each_signal_saves_and_exits_with_75_and_a_kill_leaves_no_lock(job):
    folder, reached = job.with_suffix(".out"), 0
    for number in (signal.SIGTERM, signal.SIGKILL, signal.SIGUSR1, signal.SIGINT):
        with launched("run", job, *ENDLESS) as process:
            wait_for(lambda before=reached: saved_sweeps(folder) > before, process)
            if not reached:
                second = tnsp("run", job, *ENDLESS, "--overwrite")
                assert second.returncode == 2
                assert f"another run (process {process.pid} on" in second.stderr
            process.send_signal(number)
            printed, log = process.communicate(timeout=60)
        if number != signal.SIGKILL:
            assert (process.returncode, printed) == (75, "")
            assert f"stopped by {number.name}" in log
            assert ("resuming in step 1" in log) == bool(reached)
        reached = saved_sweeps(folder)


@pytest.mark.validate
def test_fifty_kills_lose_no_more_than_an_interval(job, tmp_path):
    """The interval is one sweep, so that most of the time is spent in writing."""
    folder, generator, in_a_write = job.with_suffix(".out"), random.Random(0), 0
    command = ["run", job, "--json", "--set", "step.0.sweeps=1500"]
    for _ in range(50):
        reached = saved_sweeps(folder)
        with launched(*command, "--set", "checkpoint.interval=1e-9") as process:
            wait_for(lambda: (folder / ".lock").exists(), process)
            if generator.random() < 0.8:
                wait_for(lambda before=reached: saved_sweeps(folder) > before, process)
            time.sleep(generator.uniform(0, 0.15))
            process.kill()
            log = process.communicate()[1]
        in_a_write += any(folder.glob(".*.partial"))
        assert "damaged" not in log
        if "resuming" in log:
            assert int(log.split("after sweep ")[1].split()[0]) - reached in (0, 1)
    resumed, whole = tnsp(*command), tnsp(*command, "--out", tmp_path / "whole")
    print(f"\n{in_a_write} of 50 kills fell in a write; the last at sweep {reached}")
    assert in_a_write >= 5
    assert comparable(json.loads(resumed.stdout)) == comparable(json.loads(whole.stdout))
