"""Measuring what a piece of work allocates on the host."""

import tracemalloc
from contextlib import contextmanager
from unittest.mock import patch

import pytest

from tnsp_gpu.tensor import execution


def long_case(*values):
    """Tracing slows Python fivefold, so the larger cases of a memory test wait for `validate`."""
    return pytest.param(*values, marks=pytest.mark.validate)


def traced_peak(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def peaks_with_and_without_the_kernel(work):
    """BLAS copies operands where the kernel does not, and a promise must cover both."""
    with_kernel = traced_peak(work)
    with _contracting_by_blas():
        return with_kernel, traced_peak(work)


@contextmanager
def _contracting_by_blas():
    caches = (execution.plan_network, execution._plan_pair)
    try:
        with patch("tnsp_gpu.backend.cpu.native_contraction._INSTRUCTION_SET", None):
            for cache in caches:
                cache.cache_clear()
            yield
    finally:
        for cache in caches:
            cache.cache_clear()
