import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np
import pytest
from support.tensors import traced_peak

import tnsp_gpu as tn
from tnsp_gpu.backend import get_backend
from tnsp_gpu.backend.cpu import recycling

SHAPE, DOUBLE = (512, 512), np.dtype("float64")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Recycle small arrays too, and wake no sweeper."""
    monkeypatch.setattr(recycling, "_RECYCLED_BYTES", 1 << 20)
    monkeypatch.setattr(recycling, "_sweeper", SimpleQueue)
    yield
    recycling._spare.clear()


def test_a_block_is_reused_only_after_its_last_view_is_gone():
    first = recycling.empty(SHAPE, DOUBLE)
    address, view = first.ctypes.data, first.T[3:].view("int64")
    del first
    second = recycling.empty(SHAPE, DOUBLE)
    assert not np.shares_memory(second, view)
    del view
    assert recycling.empty(SHAPE, DOUBLE).ctypes.data == address
    assert address % 64 == 0


@pytest.mark.parametrize(
    "allocate",
    [
        lambda a, b: tn.contract(a, b.select({"j": slice(500)})),
        lambda a, b: a.select({"k": 0}) * b.select({"k": 0}),
        lambda a, b: tn.contract(a.select({"k": 0}), b.select({"k": 0})),
        lambda a, b: get_backend("cpu").copy(np.broadcast_to(1.0, SHAPE)),
        lambda a, b: get_backend("cpu").full(SHAPE, 1, DOUBLE),
    ],
)
def test_spare_blocks_do_not_raise_the_peak(allocate):
    a, b = tn.random({"i": 512, "k": 4}, seed=0), tn.random({"k": 4, "j": 512}, seed=1)

    def work():
        tn.contract(a, b)
        allocate(a, b)

    work()  # imports and plans
    recycling._spare.clear()
    assert 512 * 512 * 8 <= traced_peak(work)[1] < 1.2 * 512 * 512 * 8


def test_a_large_contraction_takes_the_block_of_the_last():
    """It first asks for the free memory, which must not drop the block."""
    a, b = tn.random({"i": 2100, "k": 4}, seed=0), tn.random({"k": 4, "j": 2100}, seed=1)
    tn.contract(a, b)
    assert traced_peak(lambda: tn.contract(a, b))[1] < 2100 * 2100


def test_threads_never_share_a_block():
    def keeps_its_values(value):
        array = recycling.empty(SHAPE, DOUBLE)
        array[...] = value
        return (array == value).all()

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(keeps_its_values, range(200)))


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_spare_blocks_expire_also_after_a_fork_and_exit_is_quiet():
    script = """
import os, time, numpy as np
from tnsp_gpu.backend.cpu import recycling

def free_and_wait():
    recycling.empty((1 << 22,), np.dtype(float))
    while recycling._spare:
        time.sleep(0.01)

recycling._KEPT_SECONDS = 0.05
held = recycling.empty((1 << 22,), np.dtype(float))
free_and_wait()
if os.fork():
    assert os.wait()[1] == 0
else:
    del held
    assert not recycling._spare
    free_and_wait()
"""
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
