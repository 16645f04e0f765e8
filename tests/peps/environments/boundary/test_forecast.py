"""The memory that boundary-MPS contraction promises, against what it allocates."""

from collections import deque
from dataclasses import replace

import numpy as np
import pytest
from support.memory import long_case, peaks_with_and_without_the_kernel

from tnsp_gpu.peps import PEPS, PESS
from tnsp_gpu.peps.environments import boundary
from tnsp_gpu.peps.environments.request import Request
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.physics import Lattice

FIXED_ALLOWANCE = 1_500_000


@pytest.fixture
def host(device):
    if device != "cpu":
        pytest.skip("tracemalloc sees only the host's memory")
    return device


def request_for(chi, ranges=(1,), distance=0, memory=1 << 40):
    return Request(ranges, distance, (chi,), sweeps=1, tolerance=1e-8, memory=memory)


def promised(state, request):
    return boundary.cost(StateShape.of(state), request).peak_bytes


def allocated(state, request):
    def work():
        deque(boundary.contractions(state, request), maxlen=1)

    return max(peaks_with_and_without_the_kernel(work))


@pytest.mark.parametrize(
    ("ansatz", "kind", "size", "bond_dim", "dtype", "asked"),
    [
        long_case(PEPS, "square", [3, 3], 6, "float64", request_for(24)),
        (PEPS, "square", [3, 3], 5, "complex128", request_for(25, ())),
        long_case(PEPS, "square", [3, 3], 5, "float64", replace(request_for(0), chis=(20, 25))),
        (PEPS, "square", [3, 2], 7, "float64", request_for(16, (2,))),
        (PEPS, "chain", [6], 128, "float64", request_for(4, (1, 2), 5)),
        long_case(PESS, "kagome", [3, 3], 4, "float64", request_for(12)),
        long_case(PEPS, "square", [8, 7], 3, "float64", request_for(40)),
        long_case(PEPS, "square", [5, 5], 3, "float64", request_for(16, (1, 2), 3)),
        long_case(PEPS, "square", [2, 20], 6, "float64", request_for(36)),
        long_case(PEPS, "square", [9, 9], 2, "float64", request_for(4)),
        long_case(PEPS, "honeycomb", [4, 5], 4, "float64", request_for(24)),
    ],
)
def test_the_promise_is_kept_and_close(host, ansatz, kind, size, bond_dim, dtype, asked):
    state = ansatz.random(Lattice(kind, size), bond_dim, dtype=dtype, device=host, seed=0)
    peak = allocated(state, asked)
    assert peak <= promised(state, asked) <= 1.5 * peak + FIXED_ALLOWANCE


def test_it_keeps_within_a_limit(host):
    state = PEPS.random(Lattice("square", [3, 3]), 6, device=host, seed=0)
    request = request_for(24)
    request = replace(request, memory=promised(state, request) * 2 // 3)
    assert allocated(state, request) <= promised(state, request) <= request.memory


def test_memory_does_not_grow_with_the_distance(host):
    state = PEPS.random(Lattice("chain", [12]), 128, device=host, seed=0)
    far, near = (allocated(state, request_for(1, (), distance)) for distance in (11, 2))
    assert far < 1.5 * near


@pytest.mark.parametrize("memory", [0, 30 << 20, 1 << 40])
@pytest.mark.parametrize(("kind", "size"), [("square", [7, 6]), ("kagome", [3, 4])])
def test_the_promise_grows_with_chi(device, kind, size, memory):
    shape = StateShape.uniform("peps", Lattice(kind, size), 2, 2, np.dtype("float64"))
    requests = (request_for(chi, (1, 2), 2, memory) for chi in (1, 3, 4, 5, 16, 17, 64, 65, 10**6))
    peaks = [boundary.cost(shape, request).peak_bytes for request in requests]
    assert peaks == sorted(peaks)


def test_absurd_sizes_are_priced(device):
    shape = StateShape.uniform("peps", Lattice("square", [100, 100]), 1000, 2, np.dtype("float64"))
    assert boundary.cost(shape, request_for(10**30, (1, 2))).peak_bytes > 10**60
