import numpy as np
import pytest
from support.tensors import random_array

from tnsp_gpu import classic


@pytest.fixture(autouse=True)
def _on_the_device(device):
    classic.set_device(device)
    classic.set_seed(1)
    yield
    classic.set_device("cpu")


@pytest.fixture
def make():
    """Gives a random tensor, named after its owner if it has one, and an array of its values."""
    rng = np.random.default_rng(0)

    def tensor_and_array(shape, owner=None, dtype="complex128"):
        array = random_array(rng, shape, dtype)
        tensor = classic.Tensor(array)
        if owner:
            tensor.setName(owner)
        return tensor, array

    return tensor_and_array
