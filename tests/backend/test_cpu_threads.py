import itertools
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest

from tnsp_gpu.backend.cpu import pool, threads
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


@pytest.fixture(params=["with BLAS's count", "without"])
def either_blas(request, monkeypatch):
    if request.param == "without":
        monkeypatch.setattr(threads, "blas_libraries", list)
        monkeypatch.setattr(threads, "_default_count", lambda: 3)


@pytest.mark.usefixtures("either_blas")
def test_the_innermost_limit_of_a_thread_holds():
    with limit_threads(1):
        with limit_threads(5):
            assert thread_count() == 5
        assert thread_count() == 1
    assert thread_count() == 3


@pytest.mark.usefixtures("either_blas")
@pytest.mark.parametrize("leaving", list(itertools.permutations([2, 1, 4])), ids=str)
def test_threads_leave_their_limits_in_any_order(leaving):
    with ExitStack() as stack:
        owners = {count: stack.enter_context(ThreadPoolExecutor(1)) for count in (2, 1, 4)}
        blocks = {count: ExitStack() for count in owners}
        for count, owner in owners.items():
            owner.submit(blocks[count].enter_context, limit_threads(count)).result()
        for count in leaving:
            assert thread_count() == min(blocks)
            owners[count].submit(blocks.pop(count).close).result()
    assert thread_count() == 3


def test_a_count_that_threadpoolctl_set_inside_a_block_is_restored():
    with limit_threads(4):
        threads.blas_libraries()[0].set_num_threads(2)
        parallel_map(abs, range(4))
        assert thread_count() == 2
    assert thread_count() == 3


@pytest.fixture
def accelerate(monkeypatch):
    """threadpoolctl finds no library to control. Gives the times that the cores were counted."""
    counted = []
    monkeypatch.setattr(threads, "blas_libraries", list)
    monkeypatch.setattr(threads, "visible_cores", lambda: 10)
    monkeypatch.setattr(threads, "usable_cores", lambda: counted.append(1) or 8)
    for name in [name for name in os.environ if name.endswith("_THREADS")]:
        monkeypatch.delenv(name)
    threads._default_count.cache_clear()
    yield counted
    threads._default_count.cache_clear()


def test_with_accelerate_the_limit_holds_and_the_cores_are_counted_once(accelerate):
    assert [thread_count(), thread_count(), len(accelerate)] == [8, 8, 1]
    assert parallel_map(lambda _: thread_count(), range(4)) == [1] * 4
    with limit_threads(1):
        assert set(parallel_map(lambda _: threading.get_ident(), range(99))) == {
            threading.get_ident()
        }
        assert thread_count() == 1


@pytest.mark.parametrize(
    ("variable", "value", "count"),
    [
        ("OMP_NUM_THREADS", "2", 2),
        ("OMP_NUM_THREADS", "4,2", 4),
        ("OMP_NUM_THREADS", "64", 10),
        ("OMP_NUM_THREADS", "0", 8),
        ("VECLIB_MAXIMUM_THREADS", "3", 3),
    ],
)
def test_with_accelerate_the_variables_hold(accelerate, monkeypatch, variable, value, count):
    monkeypatch.setenv(variable, value)
    assert thread_count() == count


def test_the_caller_works_alone_if_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "shared_pool", pool.Pool)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert parallel_map(abs, [-1, -2, -3]) == [1, 2, 3]


def printed_by(script):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    return done.stdout.strip() or done.stderr


@pytest.mark.parametrize("before", ["pass", "decompose()"], ids=["new pool", "used pool"])
def test_a_thread_works_on_after_the_main_thread_has_ended(before, tmp_path):
    script = f"""if True:
        import threading, tnsp_gpu as tn
        from tnsp_gpu.backend import limit_threads
        def decompose():
            with limit_threads(2):
                return tn.svd(tn.random(dict(n=8, r=64, c=64), seed=0), "r", batch="n").s.shape
        def work():
            threading.main_thread().join()
            job = dict(lattice=dict(kind="square", size=[2, 2]), model=dict(name="heisenberg"))
            job["state"] = dict(bond_dim=2)
            job["step"] = [dict(method="simple_update", tau=0.1, sweeps=2), dict(method="measure")]
            print(decompose(), tn.run(job, {str(tmp_path)!r}, threads=2)["energy"] < -1)
        {before}
        threading.Thread(target=work).start()
    """
    assert printed_by(script) == "(8, 64) True"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_is_free_of_the_limits_of_other_threads():
    script = """if True:
        import os, threading
        from tnsp_gpu.backend.cpu.threads import limit_threads, one_blas_thread, thread_count
        inside = threading.Event()
        def hold():
            with one_blas_thread():
                inside.set()
                threading.Event().wait()
        with limit_threads(2):
            threading.Thread(target=hold, daemon=True).start()
            inside.wait()
            if os.fork() == 0:
                count = thread_count()
                with one_blas_thread() as alone:
                    print(count, alone, flush=True)
                os._exit(0)
            os.wait()
    """
    assert printed_by(script) == "2 True"
