"""RawKernel: the kernel's own source, built by the host's C++ compiler and run on the host."""

import numpy as np
from standin import config, record_launch
from standin.host_build import CompileException, build

from cupy._array import contents, ndarray


class RawKernel:
    def __init__(self, code, name, options=()):
        if not isinstance(options, tuple):
            raise TypeError("options must be a tuple")
        self.code, self.name = code, name

    def __call__(self, grid, block, args):
        if "nvrtc" in config.absent:
            raise CompileException("NVRTC_ERROR_COMPILATION")
        launch = build(self.code, self.name, config.real_threads)
        dimensions = np.array([(*sides, 1, 1)[:3] for sides in (grid, block)], np.uint32)
        if not dimensions.all() or dimensions[1].prod() > 1024 or dimensions[0, 1:].max() > 65535:
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE")
        values = [_by_value(argument) for argument in args]
        addresses = np.array([value.ctypes.data for value in values], np.uintp)
        sizes = np.array([value.nbytes for value in values], np.uintp)
        record_launch(f"kernel {self.name}")
        if not launch(dimensions.ctypes.data, len(args), addresses.ctypes.data, sizes.ctypes.data):
            raise TypeError(f"arguments of {sizes} bytes do not fit the kernel {self.name}")


def _by_value(argument):
    if isinstance(argument, ndarray):
        return np.array(contents(argument).ctypes.data, np.uintp)
    value = np.asarray(argument)
    if value.size != 1:
        raise TypeError("a host array can be passed by value only if its size is 1")
    return value
