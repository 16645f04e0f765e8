"""Building a kernel's CUDA source for the host. Builds are kept in the temporary folder."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

_ENTRY = """
extern "C" __attribute__((visibility("default")))
bool launch(const dim3* dimensions, size_t count, void** arguments, const size_t* sizes) {
    return launch_kernel(%s, dimensions, count, arguments, sizes);
}
"""
_FLAGS = ("-std=c++20", "-O1", "-shared", "-fPIC", "-pthread", "-fvisibility=hidden")


class CompileException(Exception):
    pass


@cache
def build(code, name, real_threads):
    """The library's `launch` function."""
    if f'extern "C" __global__ void {name}(' not in code:
        raise RuntimeError("CUDA_ERROR_NOT_FOUND: named symbol not found")
    code = code.replace('extern "C" ', "")  # GCC cannot give a coroutine C linkage
    text = "#define REAL_THREADS\n" * real_threads
    text += Path(__file__).with_name("host_cuda.hpp").read_text() + code + _ENTRY % name
    folder = Path(tempfile.gettempdir()) / f"tnsp-standin-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.stat().st_uid != os.getuid():
        raise CompileException(f"{folder} belongs to another user")
    library = folder / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.so"
    if not library.exists():
        unfinished = library.with_suffix(f".{os.getpid()}")
        command = [os.environ.get("CXX", "c++"), *_FLAGS, "-x", "c++", "-", "-o", unfinished]
        try:
            subprocess.run(command, input=text, text=True, capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise CompileException(getattr(error, "stderr", None) or str(error)) from None
        unfinished.replace(library)
    launch = ctypes.PyDLL(str(library)).launch  # holds the GIL: the shared memory is static
    launch.restype = ctypes.c_bool
    launch.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p, ctypes.c_void_p]
    return launch
