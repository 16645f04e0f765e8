"""What a piece of work will take, found by running it on shapes alone."""

from collections.abc import Callable
from typing import NamedTuple

from tnsp_gpu.backend import Backend, OutOfMemoryError, get_backend
from tnsp_gpu.backend.tracing import SHAPES, Usage, tracing
from tnsp_gpu.units import format_bytes, parse_bytes


class Cost(NamedTuple):
    flops: int
    peak_bytes: int
    """Beyond the state that the method is given."""


def traced(work: Callable[[str, Usage], object], device: str, limit: int | None = None) -> Cost:
    """`work` gets the device to put its tensors on, which stands for `device` and holds no numbers.

    It may read and reset the counts on its way. `contract` slices to stay within `limit`.
    """
    with tracing(get_backend(device), limit) as usage:
        work(SHAPES.device, usage)
    return Cost(usage.flops, usage.peak_bytes)


def allowance(backend: Backend, limit: int | str | None) -> int:
    """The bytes that a method may allocate: what is free, and no more than `limit`."""
    free = backend.available_memory()
    return free if limit is None else min(free, parse_bytes(limit))


class TooLargeError(OutOfMemoryError):
    """`what` does not fit, and `advice` says what would."""

    def __init__(self, what: str, needed: int, advice: str) -> None:
        super().__init__(
            f"{what} needs {format_bytes(needed)}, which is more than can be had. {advice}"
        )
        self.what, self.needed, self.advice = what, needed, advice
