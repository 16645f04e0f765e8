"""Checks against the real CUDA wheels. They need no GPU and no driver."""

import os
from importlib.util import find_spec

import pytest

from tnsp_gpu.backend.cuda.discovery import import_cupy


@pytest.fixture(scope="session")
def cupy():
    if find_spec("standin") or not (find_spec("cupy") and find_spec("nvmath")):
        refuse = pytest.fail if os.environ.get("TNSP_REQUIRE_CUDA_WHEELS") == "1" else pytest.skip
        refuse("needs the real CuPy and nvmath-python, and no stand-in on the path")
    module = import_cupy()
    from tnsp_gpu.backend.cuda.cutensor import import_cutensor

    import_cutensor()
    return module
