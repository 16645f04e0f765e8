import subprocess
import sys

from support.jobs import ROOT


def test_the_benchmarks_run(device):
    command = [sys.executable, "-m", "benchmarks", "--quick", "--device", device]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert ("× NumPy or more" if device == "cpu" else "× our CPU") in done.stdout
