"""Small jobs, and running the command line as a user does."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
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


def _steps(*steps, **tables):
    return small_job(step=[{"method": method, **keys} for method, keys in steps], **tables)


_COOL = ("simple_update", {"tau": [0.1, 0.05], "sweeps": 2})
_CHAIN = {"kind": "chain", "size": [6]}
_RING, _INFINITE = _CHAIN | {"boundary": "periodic"}, {"size": [2, 2], "boundary": "infinite"}
EVERY_METHOD = {
    "simple_update": _steps(_COOL, ("simple_update", {"dt": 0.1, "sweeps": 2}), ("measure", {})),
    "pess": _steps(_COOL, ("measure", {}), lattice={"kind": "kagome", "size": [1, 2]}),
    "boundary_mps": _steps(_COOL, ("measure", {"chi": [2, 4]}), lattice={"size": [3, 3]}),
    "ctmrg": _steps(_COOL, ("measure", {"chi": [3, 5], "sweeps": 4}), lattice=_INFINITE),
    "monte_carlo": _steps(
        _COOL,
        ("measure", {"contraction": "monte_carlo", "samples": 128, "chi": [1, 2]}),
        lattice={"size": [2, 2]},
    ),
    "gradient": _steps(
        ("gradient", {"sweeps": 4, "samples": 16}),
        ("gradient", {"sweeps": 3, "samples": 16, "optimizer": "sign"}),
        lattice={"size": [2, 2]},
        state={"init": "random"},
    ),
    "dmrg": _steps(("dmrg", {"bond_dim": [2, 3, 4], "sweeps": 2}), lattice=_CHAIN),
    "periodic_dmrg": _steps(
        ("dmrg", {"bond_dim": [2, 3], "sweeps": 2}), lattice=_RING, state={"ansatz": "periodic_mps"}
    ),
    "tebd": _steps(
        _COOL,
        ("tebd", {"dt": 0.1, "sweeps": 4, "bond_dim": 4}),
        lattice=_RING,
        state={"init": "random"},
    ),
    "infinite_tebd": _steps(_COOL, lattice=_CHAIN | _INFINITE | {"size": [2]}),
    "restarts": _steps(
        ("simple_update", {"tau": 0.2, "sweeps": 3, "restarts": 1}),
        ("measure", {}),
        state={"init": "up"},
    ),
    "tebd_restarts": _steps(
        ("tebd", {"tau": 0.2, "sweeps": 3, "restarts": 2}), lattice=_CHAIN, state={"init": "up"}
    ),
    "thermal": _steps(("thermal", {"beta": 0.5, "tau": 0.1, "bond_dim": 6}), lattice=_CHAIN),
}


def comparable(result, place=""):
    """Every value of a result by its place, but for those that tell how it was run."""
    if not isinstance(result, dict | list):
        return {place: result}
    items = result.items() if isinstance(result, dict) else enumerate(result)
    how = ("seconds", "peak_memory_bytes", "backend", "ranks", "checkpoint")
    parts = (comparable(value, f"{place}/{key}") for key, value in items if key not in how)
    return {key: value for part in parts for key, value in part.items()}


def saved_sweeps(folder):
    try:
        steps = json.loads((folder / "progress.json").read_text())["steps"]
    except FileNotFoundError:
        return 0
    return sum(step["sweeps"] for step in steps)


@contextmanager
def launched(*arguments, launcher=(), program=("-m", "tnsp_gpu")):
    command = map(str, [*launcher, sys.executable, *program, *arguments])
    pipe = subprocess.PIPE
    with subprocess.Popen(list(command), stdout=pipe, stderr=pipe, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline, "the run hangs"
        time.sleep(0.01)


def tnsp(*arguments, cwd=None, **environment):
    command = [sys.executable, "-m", "tnsp_gpu", *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, check=False
    )
