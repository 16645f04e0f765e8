"""The GPU and the CUDA libraries, in words."""

from collections.abc import Callable

import cupy

from tnsp_gpu.units import format_bytes


def hardware(index: int) -> str:
    card = cupy.cuda.runtime.getDeviceProperties(index)
    name = card["name"].decode() if isinstance(card["name"], bytes) else card["name"]
    memory = format_bytes(card["totalGlobalMem"])
    return f"{name}, compute capability {card['major']}.{card['minor']}, {memory}"


def versions() -> dict[str, str]:
    readers: dict[str, Callable[[], str]] = {
        "cupy": lambda: str(cupy.__version__),
        "cuda_driver": lambda: _cuda_version(cupy.cuda.runtime.driverGetVersion()),
        "cuda_runtime": lambda: _cuda_version(cupy.cuda.runtime.runtimeGetVersion()),
        "nvrtc": _nvrtc_version,
        "cublas": _cublas_version,
        "cusolver": _cusolver_version,
    }
    found = {}
    for library, read in readers.items():
        try:
            found[library] = read()
        except (ImportError, AttributeError, RuntimeError):  # a report must not end a run
            found[library] = "unknown"
    return found


def _cuda_version(number: int) -> str:
    return f"{number // 1000}.{number % 1000 // 10}"


def _nvrtc_version() -> str:
    from cupy_backends.cuda.libs import nvrtc

    return ".".join(map(str, nvrtc.getVersion()))


def _cublas_version() -> str:
    from cupy_backends.cuda.libs import cublas

    number = cublas.getVersion(cupy.cuda.Device().cublas_handle)
    return f"{number // 10000}.{number // 100 % 100}.{number % 100}"


def _cusolver_version() -> str:
    from cupy_backends.cuda.libs import cusolver

    return ".".join(str(cusolver.getProperty(part)) for part in range(3))
