"""CUDA's runtime and driver. The card's memory is the host's, and a launch is only counted."""

import ctypes
from collections.abc import Callable
from functools import wraps
from typing import Any

from null_driver.capsules import replace
from null_driver.counts import record, record_launch

CARD_BYTES = 24 * 10**9
DRIVER_VERSION = 13000
_ALIGNMENT = 512
_TO_DEVICE, _TO_HOST = 1, 2
_MOST_THREADS, _MOST_BLOCKS = 1024, (2**31 - 1, 65535, 65535)
# Those of an A100: multiprocessors, and the two parts of the compute capability.
_ATTRIBUTES = {16: 108, 75: 8, 76: 0}

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype = ctypes.c_void_p
_libc.aligned_alloc.argtypes = [ctypes.c_size_t, ctypes.c_size_t]
_libc.free.argtypes = [ctypes.c_void_p]


class Card:
    def __init__(self) -> None:
        self.is_inside_call = False
        """Whether the backend is at work, so that the card's memory may hold anything."""
        self.refusals: list[str] = []
        """The launches that a real driver would have refused."""
        self._blocks: dict[int, int] = {}
        self._kernels: list[str] = []
        self._release = _libc.free

    def allocate(self, size: int) -> int:
        address = _aligned(size)
        self._blocks[address] = size
        return address

    def allocate_page_locked(self, size: int, _flags: int) -> int:
        record("page_locked_bytes", size)
        return _aligned(size)

    def free(self, address: int) -> None:
        self._blocks.pop(address, None)
        self._release(address)

    def memory(self) -> tuple[int, int]:
        return CARD_BYTES - sum(self._blocks.values()), CARD_BYTES

    def copy_async(self, target: int, source: int, size: int, kind: int, _stream: int) -> None:
        if kind in (_TO_DEVICE, _TO_HOST):
            record("bytes_to_device" if kind == _TO_DEVICE else "bytes_to_host", size)
        else:
            record_launch("memcpy")
        if kind == _TO_HOST and self.is_inside_call:
            # One byte is the verdict on a solver, and says that it was right. All else is zero.
            ctypes.memset(target, size == 1, size)
        else:
            ctypes.memmove(target, source, size)

    def copy(self, target: int, source: int, size: int, kind: int) -> None:
        self.copy_async(target, source, size, kind, 0)
        if kind in (_TO_DEVICE, _TO_HOST):
            record("synchronisations")

    def fill(self, address: int, value: int, size: int, _stream: int = 0) -> None:
        record_launch("memset")
        ctypes.memset(address, value, size)

    def find_kernel(self, _module: int, name: str) -> int:
        self._kernels.append(name)
        return len(self._kernels)

    def launch(self, kernel: int, *arguments: int) -> None:
        name, grid, block = self._kernels[kernel - 1], arguments[:3], arguments[3:6]
        record_launch(name)
        fits = all(0 < blocks <= most for blocks, most in zip(grid, _MOST_BLOCKS, strict=True))
        if not fits or not 0 < block[0] * block[1] * block[2] <= _MOST_THREADS:
            self.refusals.append(f"{name} with a grid of {grid} and blocks of {block}")


card = Card()


def intercept() -> None:
    from cupy_backends.cuda.api import driver, runtime

    properties = {"name": b"null driver", "major": 8, "minor": 0, "totalGlobalMem": CARD_BYTES}
    constants = {
        "driverGetVersion": DRIVER_VERSION,
        "getDeviceCount": 1,
        "getDevice": 0,
        "getDeviceProperties": properties,
        "pointerGetMemoryType": 0,  # pageable
        "streamIsCapturing": False,
        "eventCreateWithFlags": 1,
        "eventQuery": 0,  # done
        **dict.fromkeys(("_ensure_context", "setDevice", "streamWaitEvent")),
        **dict.fromkeys(("eventRecord", "eventDestroy")),
    }
    waits = ("streamSynchronize", "deviceSynchronize", "eventSynchronize")
    for name, function in {
        **{name: _returning(value) for name, value in constants.items()},
        **dict.fromkeys(waits, lambda *_: record("synchronisations")),
        "deviceGetAttribute": lambda attribute, _: _ATTRIBUTES.get(attribute, _MOST_THREADS),
        "malloc": card.allocate,
        "hostAlloc": card.allocate_page_locked,
        "free": card.free,
        "freeHost": card.free,
        "memGetInfo": card.memory,
        "memcpy": card.copy,
        "memcpyAsync": card.copy_async,
        "memset": card.fill,
        "memsetAsync": card.fill,
    }.items():
        replace(runtime, name, function)
    for name, function in {
        "ctxGetCurrent": _returning(1),
        "ctxGetDevice": _returning(0),
        "moduleLoadData": _returning(1),
        "moduleUnload": _returning(None),
        "funcGetAttribute": _returning(_MOST_THREADS),
        "moduleGetFunction": card.find_kernel,
        "launchKernel": card.launch,
    }.items():
        replace(driver, name, function)


def intercept_algorithms() -> None:
    """CUB and Thrust are compiled into CuPy. Without a card CUB does nothing, and Thrust throws."""
    from tnsp_gpu.backend.cuda.discovery import import_cupy

    cuda = import_cupy().cuda
    for name in ("device_reduce", "device_segmented_reduce"):
        setattr(cuda.cub, name, _counted(f"cub {name}", getattr(cuda.cub, name)))
    cuda.thrust.argsort = _counted("thrust argsort", _returning(None))


def skip_compilation() -> None:
    """NVRTC takes minutes for the kernels of `tnsp doctor`. CuPy still writes their source."""
    from cupy.cuda import compiler, function

    def empty_module(*_: object, name_expressions: Any = None, **__: object) -> Any:
        module = function.Module()
        module.load(b"")
        module._set_mapping({name: name for name in name_expressions or ()})
        return module

    compiler._compile_module_with_cache = empty_module


def _aligned(size: int) -> int:
    address: int = _libc.aligned_alloc(_ALIGNMENT, (size // _ALIGNMENT + 1) * _ALIGNMENT)
    return address


def _returning(value: object) -> Callable[..., Any]:
    return lambda *_, **__: value


def _counted(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def call(*arguments: object, **options: object) -> Any:
        record_launch(name)
        return function(*arguments, **options)

    return call
