import sys

import pytest
from support.systems import false_warnings

from tnsp_gpu.backend import get_backend


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device to test on: cpu or cuda[:N]")


def pytest_configure(config):
    for rule in false_warnings():
        config.addinivalue_line("filterwarnings", rule)


@pytest.fixture(scope="session")
def device(request):
    """The full name of the device under test."""
    return get_backend(request.config.getoption("--device")).device


@pytest.fixture
def standin(device):
    """The controls of the stand-in, if that is the device under test."""
    if device == "cpu" or "standin" not in sys.modules:
        pytest.skip("needs PYTHONPATH=tests/standin and --device cuda")
    return sys.modules["standin"]
