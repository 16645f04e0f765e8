"""Checks against the real CUDA wheels. They need no GPU and no driver."""

import os
from importlib.util import find_spec
from pathlib import Path

import pytest

from tnsp_gpu.backend.cuda.discovery import import_cupy


@pytest.fixture(scope="session")
def cupy():
    found = [find_spec(name) for name in ("cupy", "nvmath")]
    if not all(spec and "standin" not in Path(spec.origin).parts for spec in found):
        refuse = pytest.fail if os.environ.get("TNSP_REQUIRE_CUDA_WHEELS") == "1" else pytest.skip
        refuse("needs the real CuPy and nvmath-python, and no stand-in on the path")
    module = import_cupy()
    from tnsp_gpu.backend.cuda.cutensor import import_cutensor

    import_cutensor()
    return module
