"""From a device's name, or an array, to its backend."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple

import numpy as np

from tnsp_gpu.backend.cpu import CpuBackend
from tnsp_gpu.backend.cpu.permute import kernel_name
from tnsp_gpu.backend.errors import DeviceError
from tnsp_gpu.backend.protocol import Backend
from tnsp_gpu.backend.tracing import SHAPES, ShapeArray

HOST: Backend = CpuBackend()

GPU_BREAK_EVEN_FLOPS = 2e7
"""An estimate, not a measurement: what a CPU does while a GPU call is queued and waited for."""

_backends: dict[str, Backend] = {"cpu": HOST, SHAPES.device: SHAPES}
_opening = threading.Lock()
_local_rank: ContextVar[int] = ContextVar("local_rank", default=0)


class DeviceChoice(NamedTuple):
    device: str
    reason: str


def get_backend(device: str) -> Backend:
    """The one backend of "cpu", "cuda" or "cuda:N". Raises `DeviceError` if it cannot be used."""
    if isinstance(device, str) and device in _backends:
        return _backends[device]
    index = _gpu_index(device)
    name = f"cuda:{index}"
    with _opening:
        if name not in _backends:
            from tnsp_gpu.backend.cuda.discovery import open_gpu

            _backends[name] = open_gpu(index)
        return _backends.setdefault(device, _backends[name])


def backend_of(array: object) -> Backend:
    """The backend that owns `array`. Lists and numbers belong to the host."""
    if type(array) is np.ndarray:
        return HOST
    if type(array) is ShapeArray:
        return SHAPES
    # Whoever holds a CuPy array has imported CuPy.
    if isinstance(array, getattr(sys.modules.get("cupy"), "ndarray", ())):
        return get_backend(f"cuda:{array.device.id}")  # type: ignore[attr-defined]
    return HOST


def gpu_names() -> list[str]:
    """The visible GPUs, unopened. Raises `DeviceError`, which says why, if there is none."""
    from tnsp_gpu.backend.cuda.discovery import gpu_count

    return [f"cuda:{index}" for index in range(gpu_count())]


def choose_device(requested: str, flops_per_call: float) -> DeviceChoice:
    """The device for a job whose typical backend call does `flops_per_call` operations.

    "auto" takes the first GPU that works, if the job is large enough to gain. Any other name is
    checked and written in full.
    """
    choice = _choice(requested, flops_per_call)
    if choice.device == "cpu" and kernel_name() is None:
        _warn_of_missing_kernels()
    return choice


@cache
def _warn_of_missing_kernels() -> None:
    """pip shows nothing when an optional extension fails to build."""
    logging.getLogger("tnsp_gpu").warning(
        "the CPU kernels were not compiled, so NumPy does their work more slowly; "
        "to get them, install g++ or clang++ (on Windows, under WSL) and reinstall tnsp-gpu"
    )


def _choice(requested: str, flops_per_call: float) -> DeviceChoice:
    if requested != "auto":
        device = _gpus_in_turn()[0] if requested == "cuda" else requested
        return DeviceChoice(_opened(device), "as requested")
    work = f"about {flops_per_call:.3g} flops per call"
    threshold = f"an estimated {GPU_BREAK_EVEN_FLOPS:.3g}"
    if flops_per_call < GPU_BREAK_EVEN_FLOPS:
        reason = f"the job is too small to gain from a GPU: {work}, below {threshold}"
        return DeviceChoice("cpu", reason)

    try:
        names = _gpus_in_turn()
    except DeviceError as error:
        return DeviceChoice("cpu", f"no GPU is usable: {error}")
    problems = []
    for device in names:
        try:
            _opened(device)
        except DeviceError as error:
            problems.append(str(error))
        else:
            reason = f"the job is large enough to gain from a GPU: {work}, above {threshold}"
            return DeviceChoice(device, reason)
    return DeviceChoice("cpu", f"no GPU is usable: {problems[0]}")


@contextmanager
def choosing_for_rank(local_rank: int) -> Iterator[None]:
    """Inside the block, `choose_device` starts from this rank's GPU, unless one is named."""
    token = _local_rank.set(local_rank)
    try:
        yield
    finally:
        _local_rank.reset(token)


def _gpus_in_turn() -> list[str]:
    names = gpu_names()
    own = _local_rank.get() % len(names)
    return names[own:] + names[:own]


def _opened(device: str) -> str:
    """The device's full name."""
    if _local_rank.get() and device != "cpu" and device in gpu_names():
        settle_on(device)
    return get_backend(device).device


def device_of_rank(requested: str, chosen: str, local_rank: int) -> str:
    """Ranks take the GPUs of their machine in turn from rank 0's, unless one was named."""
    if chosen == "cpu" or requested == chosen:
        return chosen
    names = gpu_names()
    return names[(_gpu_index(chosen) + local_rank) % len(names)]


def settle_on(device: str) -> None:
    """Make a GPU this thread's current one for good, before it is opened.

    Otherwise each call ends by switching back to GPU 0, which opens a context there. That takes
    memory from the rank that uses GPU 0, or fails if the GPU admits only one process.
    """
    if device != "cpu":
        from tnsp_gpu.backend.cuda.discovery import import_cupy

        runtime = import_cupy().cuda.runtime
        try:
            runtime.setDevice(_gpu_index(device))
        except RuntimeError as error:
            raise DeviceError(
                f"{device} cannot be opened ({error}). See in nvidia-smi whether it is taken"
            ) from None


def ranks_per_device(requested: str, chosen: str, local_size: int) -> int:
    return sum(device_of_rank(requested, chosen, rank) == chosen for rank in range(local_size))


def _gpu_index(device: object) -> int:
    if device == "cuda":
        return 0
    if isinstance(device, str):
        kind, _, number = device.partition(":")
        if kind == "cuda" and number.isascii() and number.isdigit():
            return int(number)
    raise DeviceError(f"unknown device {device!r}; use 'cpu', 'cuda' or 'cuda:N' with N from 0")
