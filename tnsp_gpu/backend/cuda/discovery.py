"""Importing CuPy and opening a GPU, with the cause and the cure when that fails."""

import os
import sys
from importlib.util import find_spec
from types import ModuleType

from tnsp_gpu.backend.cuda.kernel_cache import announcing_compilation, secure_kernel_cache
from tnsp_gpu.backend.cuda.notices import brief
from tnsp_gpu.backend.cuda.settings import process_settings
from tnsp_gpu.backend.errors import DeviceError
from tnsp_gpu.backend.protocol import Backend

_INSTALL = (
    'run pip install "tnsp-gpu[cuda13]" (NVIDIA driver 580 or later) or "tnsp-gpu[cuda12]" '
    '(525 or later); from a checkout, ".[cuda13]" or ".[cuda12]"'
)
_INSUFFICIENT_DRIVER = 35
_NO_DEVICE = 100


def open_gpu(index: int) -> Backend:
    count = gpu_count()
    if index >= count:
        present = "cuda:0" if count == 1 else f"cuda:0 to cuda:{count - 1}"
        raise DeviceError(f"there is no cuda:{index}; use {present}{_visibility()}")
    settings = process_settings()
    try:
        from tnsp_gpu.backend.cuda.backend import CudaBackend

        with announcing_compilation(f"cuda:{index}"):
            return CudaBackend(index, settings)
    except Exception as error:  # CuPy's errors have no common base
        raise DeviceError(
            f"cuda:{index} cannot run a first small calculation ({brief(error)}). See in "
            "nvidia-smi whether the GPU is full or taken. CUDA 13 needs compute capability 7.5, "
            f"so a V100 needs the cuda12 extra. If a library is missing, {_INSTALL}"
        ) from error


def gpu_count() -> int:
    """The number of visible GPUs. Raises `DeviceError` rather than return 0."""
    cupy = import_cupy()
    try:
        count: int = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        status = getattr(error, "status", None)
        if status == _INSUFFICIENT_DRIVER:
            raise DeviceError(
                "the NVIDIA driver is missing, or too old for this CuPy. Install driver 580 or "
                "later for the cuda13 extra, 525 or later for cuda12. Start a container with "
                "--gpus all (Docker) or --nv (Apptainer)"
            ) from None
        if status != _NO_DEVICE:
            raise DeviceError(
                f"CUDA does not start ({brief(error)}). Check that nvidia-smi works; "
                "after a driver update the machine needs a restart"
            ) from None
        count = 0
    if not count:
        raise DeviceError(
            f"the NVIDIA driver sees no card{_visibility()}. Check nvidia-smi, "
            "and on a cluster ask the scheduler for a GPU"
        )
    return count


def import_cupy() -> ModuleType:
    if sys.modules.get("cupy") is None:
        if find_spec("cupy") is None:
            raise DeviceError(f"CuPy is not installed; {_INSTALL}")
        secure_kernel_cache()
    try:
        import cupy
    except Exception as error:  # a broken install fails in many ways
        raise DeviceError(
            f"CuPy cannot be imported ({brief(error)}). Remove every cupy package, then {_INSTALL}"
        ) from error
    module: ModuleType = cupy
    return module


def _visibility() -> str:
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return "" if visible is None else f" (CUDA_VISIBLE_DEVICES is {visible!r})"
