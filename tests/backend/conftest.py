import os
import subprocess
import sys
from pathlib import Path

import pytest

from tnsp_gpu.backend import get_backend

ROOT = Path(__file__).parents[2]


@pytest.fixture
def backend(device):
    return get_backend(device)


@pytest.fixture
def new_card(standin):
    """Makes backends with settings, plans and notices of their own."""
    from tnsp_gpu.backend.cuda.backend import CudaBackend
    from tnsp_gpu.backend.cuda.settings import Settings

    return lambda index=0, **settings: CudaBackend(index, Settings(**settings))


@pytest.fixture
def python_with_standin():
    """Runs a script in a new interpreter, and returns its output and its error output."""

    def run(script, **variables):
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("TNSP_", "STANDIN_", "CUPY_", "CUDA_"))
        }
        path = os.pathsep.join([str(ROOT / "tests/standin"), str(ROOT)])
        done = subprocess.run(
            [sys.executable, "-W", "error", "-c", script],
            env=inherited | {"PYTHONPATH": path} | variables,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), done.stderr

    return run
