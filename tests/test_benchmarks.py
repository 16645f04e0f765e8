import os
import subprocess
import sys

import pytest
from support.jobs import ROOT

pytestmark = pytest.mark.install


@pytest.mark.parametrize(
    ("options", "expected"),
    [([], "× NumPy or more"), (["--device", "cuda", "primitives", "update"], "× our CPU")],
    ids=["cpu", "stand-in"],
)
def test_the_benchmarks_run(options, expected):
    command = [sys.executable, "-m", "benchmarks", "--quick", *options]
    standin = {"PYTHONPATH": str(ROOT / "tests" / "standin")} if options else {}
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | standin, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert expected in done.stdout
