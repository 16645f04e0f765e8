import threading

import numpy as np
import pytest

from tnsp_gpu.backend.cpu import threads
from tnsp_gpu.backend.cpu.threads import limit_threads, parallel_map, thread_count


class FakeBlas:
    num_threads = 3

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.fixture(autouse=True)
def _three_threads(monkeypatch):
    libraries = [FakeBlas()]
    monkeypatch.setattr(threads, "blas_libraries", lambda: libraries)


def test_the_limit_ends_with_its_block():
    with limit_threads(2):
        assert thread_count() == 2
    assert thread_count() == 3


def test_results_keep_their_order_and_calls_nest():
    results = parallel_map(lambda n: parallel_map(lambda m: n * m, range(3)), range(20))
    assert results == [[0, n, 2 * n] for n in range(20)]


def test_each_thread_has_one_blas_thread_and_the_callers_error_state():
    both_running = threading.Barrier(2, timeout=30)

    def work(_):
        both_running.wait()
        return thread_count(), np.geterr()["over"]

    with np.errstate(over="ignore"):
        assert parallel_map(work, range(2)) == [(1, "ignore")] * 2


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_in_any_thread_arrives_and_leaves_the_threads_usable(in_caller):
    both_running = threading.Barrier(2, timeout=30)
    caller = threading.current_thread()

    def work(_):
        both_running.wait()
        if (threading.current_thread() is caller) == in_caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        parallel_map(work, range(2))
    assert thread_count() == 3
    assert sorted(parallel_map(lambda _: both_running.wait(), range(2))) == [0, 1]
