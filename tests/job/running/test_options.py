from concurrent.futures import ThreadPoolExecutor

import pytest

from tnsp_gpu.backend import get_backend
from tnsp_gpu.job.running.options import Options, applied


@pytest.mark.parametrize("limits", [(900_000_000, 700_000_000), (700_000_000, 900_000_000)])
def test_overlapping_runs_keep_within_their_limits_and_leave_none(limits, device):
    backend = get_backend(device)
    before = backend.memory_limit
    blocks = [applied(Options(memory=limit), backend) for limit in limits]
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:

        def seen(thread):
            return thread.submit(lambda: backend.memory_limit).result()

        first.submit(blocks[0].__enter__).result()
        second.submit(blocks[1].__enter__).result()
        assert (seen(first), seen(second)) == (limits if device == "cpu" else (min(limits),) * 2)
        first.submit(blocks[0].__exit__, None, None, None).result()
        assert seen(second) == limits[1]
        second.submit(blocks[1].__exit__, None, None, None).result()
        assert seen(first) == seen(second) == backend.memory_limit == before
