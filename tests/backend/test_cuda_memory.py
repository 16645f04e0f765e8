import numpy as np
import pytest

import tnsp_gpu as tn

MEGABYTE = 1 << 20
BYTE = np.dtype(bool)


@pytest.fixture
def card(backend, device):
    if device == "cpu":
        pytest.skip("needs --device cuda")
    before = backend.memory_limit
    yield backend
    backend.memory_limit = before


def test_the_default_limit_is_a_share_of_the_card(python_with_standin):
    script = """
import numpy as np
from tnsp_gpu.backend import get_backend
card = get_backend("cuda")
card.full((1 << 20,), 0, np.dtype(float))
print(card.memory_limit, card.available_memory(), card.used_memory(), card.peak_memory())
card.memory_limit = None
print(card.available_memory())
"""
    output, _ = python_with_standin(script, STANDIN_MEMORY="1e8")
    assert list(map(int, output.split())) == [9 * 10**7, 9 * 10**7, 0, 8 * MEGABYTE, 10**8]


def test_the_limit_is_enforced_with_a_clear_message(card):
    card.memory_limit = card.used_memory() + 4 * MEGABYTE
    held = card.full((3 * MEGABYTE,), 0, BYTE)
    with pytest.raises(tn.OutOfMemoryError, match=r"cuda:\d+ is out of memory.*a limit of"):
        card.full((64 * MEGABYTE,), 0, BYTE)
    assert held.size <= card.used_memory() <= card.peak_memory()


def test_a_contraction_that_runs_out_is_retried_in_slices(card, device):
    generator = np.random.default_rng(8)
    a, b, c, d = (generator.standard_normal((24, 24, 24)) for _ in range(4))
    legs = ("ijk", "ilm", "jln", "kmn")
    tensors = [
        tn.Tensor(array, tuple(names), device=device)
        for array, names in zip((a, b, c, d), legs, strict=True)
    ]
    card.memory_limit = card.used_memory() + MEGABYTE  # any first step gives 2.6 MB
    expected = np.einsum(",".join(legs), a, b, c, d, optimize=("greedy", 10**6))
    assert tn.contract(*tensors).item() == pytest.approx(expected)


def test_a_library_out_of_memory_is_no_solver_failure(card, monkeypatch):
    def exhausted(matrices):
        raise RuntimeError("CUSOLVER_STATUS_ALLOC_FAILED")

    monkeypatch.setattr("cupy.linalg.qr", exhausted)
    with pytest.raises(tn.OutOfMemoryError, match="ALLOC_FAILED"):
        card.qr(card.from_host(np.ones((1, 2, 2))))
