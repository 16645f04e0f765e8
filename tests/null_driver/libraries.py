"""cuBLAS, cuSOLVER and cuTENSOR, whose routines succeed and compute nothing.

The real libraries are loaded as usual. But a small library that is loaded before them defines each
routine of their headers, so the dynamic linker binds CuPy and nvmath-python to that one.
"""

import ctypes
import os
import re
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from null_driver.capsules import keep_for_good
from null_driver.counts import record_launch
from null_driver.runtime import DRIVER_VERSION

_HEADERS = (
    "nvidia/*/include/cublas_api.h",
    "nvidia/*/include/cusolverDn.h",
    "cutensor/include/cutensor.h",
)
_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)
_DECLARATION = re.compile(r"cu[a-z]+Status_t\s+(?:[A-Z]+API\s+)?(cu\w+)\s*\(([^()]*)\)\s*;")
_BOOKKEEPING = re.compile(r"Create|Destroy|Get|Set|Estimate|bufferSize")
_WORKSPACE = 1024

_Handler = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.POINTER(ctypes.c_size_t))
_handles = count(0x1000, 0x100)


class Output(NamedTuple):
    position: int
    c_type: Any
    value: int | None
    """None for a new handle."""


class Routine(NamedTuple):
    name: str
    arguments: int
    outputs: list[Output]
    is_launch: bool


def intercept() -> None:
    routines = list({routine.name: routine for routine in _declared()}.values())

    def handle(number: int, arguments: Any) -> None:
        routine = routines[number]
        if routine.is_launch:
            record_launch(routine.name)
        for position, c_type, value in routine.outputs:
            if address := arguments[position]:
                c_type.from_address(address).value = next(_handles) if value is None else value

    handler = _Handler(handle)
    keep_for_good(handler)
    library = _built(routines)
    library.null_driver_connect(handler)
    _redirect_lookups(library)


def _redirect_lookups(library: ctypes.CDLL) -> None:
    """CuPy looks cuSOLVER's newest routines up by the library's handle, past the linker."""
    from cuda import pathfinder

    load = pathfinder.load_nvidia_dynamic_lib

    def redirected(name: str) -> Any:
        loaded = load(name)
        return replace(loaded, _handle_uint=library._handle) if name == "cusolver" else loaded

    pathfinder.load_nvidia_dynamic_lib = redirected


def _declared() -> Iterator[Routine]:
    packages = Path(sysconfig.get_path("platlib"))
    for pattern in _HEADERS:
        (header,) = packages.glob(pattern)
        for name, listed in _DECLARATION.findall(_COMMENT.sub("", header.read_text("utf-8"))):
            # Floating-point values travel in registers of their own, so they take no position.
            parameters = [" ".join(part.split()) for part in listed.split(",")]
            parameters = [p for p in parameters if not re.fullmatch(r"(double|float) \w+", p)]
            outputs = [
                Output(position, *written)
                for position, parameter in enumerate(parameters)
                if (written := _written(name, parameter))
            ]
            yield Routine(name, len(parameters), outputs, not _BOOKKEEPING.search(name))


def _written(routine: str, parameter: str) -> tuple[Any, int | None] | None:
    """The type and value of what the host will read through a parameter, if anything."""
    pointer = re.fullmatch(r"(\w+) ?\* ?(\w+)", parameter)
    if pointer is None:
        return None
    target, name = pointer.groups()
    if "Create" in routine:
        return ctypes.c_size_t, None
    if re.search("bufferSize|EstimateWorkspace", routine):
        sizes = {"int": ctypes.c_int, "size_t": ctypes.c_size_t, "uint64_t": ctypes.c_uint64}
        return (sizes[target], _WORKSPACE) if target in sizes else None
    if routine == "cutensorPlanGetAttribute":  # CuPy asks only for the workspace
        return ctypes.c_uint64, _WORKSPACE
    if re.search(r"Get\w*(Mode|Version)", routine) or (target, name) == ("int", "info"):
        return ctypes.c_int, 0
    return None


def _built(routines: list[Routine]) -> ctypes.CDLL:
    lines = [
        "#include <stddef.h>",
        "static void (*handle)(int, const size_t *);",
        "void null_driver_connect(void (*handler)(int, const size_t *)) { handle = handler; }",
        f"int cuDriverGetVersion(int *version) {{ *version = {DRIVER_VERSION}; return 0; }}",
    ]
    for number, routine in enumerate(routines):
        names = [f"a{position}" for position in range(routine.arguments)]
        lines.append(
            f"int {routine.name}({', '.join(f'size_t {name}' for name in names)}) "
            f"{{ handle({number}, (size_t[]){{{', '.join(names)}}}); return 0; }}"
        )
    with tempfile.TemporaryDirectory() as folder:
        library = str(Path(folder, "libnull_driver.so"))
        compiler = shlex.split(os.environ.get("CC", "cc"))
        # Under the driver's name it satisfies nvmath-python, and hides a real card from CUB.
        options = ("-shared", "-fPIC", "-Wl,-soname,libcuda.so.1")
        command = [*compiler, *options, "-o", library, "-x", "c", "-"]
        subprocess.run(command, input="\n".join(lines), text=True, check=True)
        return ctypes.CDLL(library, ctypes.RTLD_GLOBAL)
