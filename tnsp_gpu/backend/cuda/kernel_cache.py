"""The folder in which CuPy keeps the kernels that it has compiled."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tnsp_gpu.backend.cuda.notices import logger


def secure_kernel_cache() -> None:
    """CuPy's import fails unless it can create its cache folder, which is in the home folder."""
    folder = _folder()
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


@contextmanager
def announcing_compilation(device: str) -> Iterator[None]:
    """Around the opening of a GPU: if that finds no kernels ready, the work after it will not.

    A cache that is not empty may yet be that of another GPU, CuPy release or program.
    """
    before = _stored_kernels()
    yield
    in_memory = os.environ.get("CUPY_CACHE_IN_MEMORY", "0") not in ("", "0")
    if in_memory or not before or _stored_kernels() > before:
        logger.info(
            "%s: CuPy compiles each kernel at its first use, which can add a minute to a job and "
            "several to tnsp doctor. %s",
            device,
            "They are not kept (CUPY_CACHE_IN_MEMORY)"
            if in_memory
            else f"Later runs reuse them while {_folder()} lasts (CUPY_CACHE_DIR)",
        )


def _stored_kernels() -> int:
    try:
        return sum(path.suffix == ".cubin" for path in _folder().iterdir())
    except OSError:
        return 0


def _folder() -> Path:
    # Path.expanduser would raise for a container's user who has no home.
    default = os.path.expanduser("~/.cupy/kernel_cache")  # noqa: PTH111
    return Path(os.environ.get("CUPY_CACHE_DIR") or default).absolute()
