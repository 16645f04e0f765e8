"""Importing CuPy and opening a card, with the cause and the cure when that fails."""

import atexit
import os
import shutil
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from tnsp_gpu.backend.cuda.notices import brief, logger
from tnsp_gpu.backend.cuda.settings import process_settings
from tnsp_gpu.backend.errors import DeviceError
from tnsp_gpu.backend.protocol import Backend

_INSTALL = (
    'run pip install "tnsp-gpu[cuda13]" (NVIDIA driver 580 or later) or "tnsp-gpu[cuda12]" '
    '(525 or later); from a checkout, ".[cuda13]" or ".[cuda12]"'
)
_INSUFFICIENT_DRIVER = 35
_NO_DEVICE = 100


def open_card(index: int) -> Backend:
    count = card_count()
    if index >= count:
        present = "cuda:0" if count == 1 else f"cuda:0 to cuda:{count - 1}"
        raise DeviceError(f"there is no cuda:{index}; use {present}{_visibility()}")
    settings = process_settings()
    try:
        from tnsp_gpu.backend.cuda.backend import CudaBackend

        return CudaBackend(index, settings)
    except Exception as error:  # CuPy's errors have no common base
        raise DeviceError(
            f"cuda:{index} cannot run a first small calculation ({brief(error)}). See in "
            "nvidia-smi whether the card is full or taken. CUDA 13 needs compute capability 7.5, "
            f"so a V100 needs the cuda12 extra. If a library is missing, {_INSTALL}"
        ) from error


def card_count() -> int:
    """The number of visible cards. Raises `DeviceError` rather than return 0."""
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
        _secure_kernel_cache()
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


def _secure_kernel_cache() -> None:
    """CuPy's import fails unless it can create its cache folder, which is in the home folder."""
    # Path.expanduser would raise for a container's user who has no home.
    default = os.path.expanduser("~/.cupy/kernel_cache")  # noqa: PTH111
    folder = Path(os.environ.get("CUPY_CACHE_DIR") or default).absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
        return
    try:
        substitute = tempfile.mkdtemp(prefix="tnsp-kernels-")
        atexit.register(shutil.rmtree, substitute, ignore_errors=True)
    except OSError:
        substitute = str(Path(__file__).parent)  # it only has to exist
        os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
    os.environ["CUPY_CACHE_DIR"] = substitute
    logger.warning(
        "%s is not writable, so every run compiles its CUDA kernels again. "
        "Set CUPY_CACHE_DIR to a writable folder to keep them",
        folder,
    )
