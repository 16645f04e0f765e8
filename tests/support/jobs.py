"""Small jobs, and running the command line as a user does."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"

SMALL_JOB = """\
[lattice]
kind = "square"
size = [2, 3]

[model]
name = "heisenberg"
J = 1.5

[state]
bond_dim = 2

[[step]]
method = "simple_update"
tau = 0.1
sweeps = 5

[[step]]
method = "measure"
"""


def small_job(**tables):
    """`SMALL_JOB` as a dictionary. A table given here is merged in, and `step` is replaced."""
    job = {
        "lattice": {"kind": "square", "size": [2, 3]},
        "model": {"name": "heisenberg", "J": 1.5},
        "state": {"bond_dim": 2},
        "step": [{"method": "simple_update", "tau": 0.1, "sweeps": 5}, {"method": "measure"}],
    }
    for name, table in tables.items():
        merges = isinstance(table, dict) and name in ("lattice", "state")
        job[name] = job[name] | table if merges else table
    return job


def tnsp(*arguments, cwd=None, **environment):
    command = [sys.executable, "-m", "tnsp_gpu", *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, check=False
    )
