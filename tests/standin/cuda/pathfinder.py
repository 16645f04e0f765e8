"""NVIDIA's library finder. Where it is absent, the stand-in's libraries are on the system path."""

from standin import config, require_installed

from cuda import _loaded

require_installed("pathfinder")


class DynamicLibNotFoundError(RuntimeError):
    pass


def load_nvidia_dynamic_lib(libname):
    if libname.startswith("cutensor") and "cutensor" in config.absent:
        raise DynamicLibNotFoundError(libname)
    _loaded.libraries.add(libname)
