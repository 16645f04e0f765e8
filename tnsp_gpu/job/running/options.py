"""Where and with what a job runs, which is no part of the job."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from tnsp_gpu.backend import Backend, limit_memory, limit_threads
from tnsp_gpu.job.input.schema import JobError, error_context
from tnsp_gpu.units import parse_bytes


class Options(NamedTuple):
    device: str = "auto"
    memory: int | str | None = None
    threads: int | None = None


@contextmanager
def applied(options: Options, backend: Backend) -> Iterator[None]:
    """The limits on memory and threads hold inside the block."""
    with ExitStack() as limits:
        if options.threads is not None:
            if options.threads < 1:
                raise JobError(f"threads must be at least 1, not {options.threads}")
            limits.enter_context(limit_threads(options.threads))
        if options.memory is not None:
            with error_context("memory"):
                limits.enter_context(limit_memory(backend, parse_bytes(options.memory)))
        yield
