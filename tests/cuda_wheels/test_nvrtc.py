"""Each kernel compiles for each card, and sees the structures that Python fills."""

import numpy as np
import pytest

from tnsp_gpu.backend.cuda import layouts
from tnsp_gpu.backend.cuda.sources import OPTIONS, kernel_source

FLOATING = ["float32", "float64", "complex64", "complex128"]
KERNELS = [("permute", dtype) for dtype in ("bool", "int32", "int64", *FLOATING)]
KERNELS += [(name, dtype) for name in ("scale", "orthonormalise") for dtype in FLOATING]


def compiled(source, architecture):
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    try:
        nvrtc.compileProgram(program, [f"-arch=sm_{architecture}", *OPTIONS])
        return nvrtc.getCUBIN(program), nvrtc.getPTX(program).decode()
    finally:
        log = nvrtc.getProgramLog(program)
        nvrtc.destroyProgram(program)
        assert not log.strip()


@pytest.mark.parametrize("architecture", [75, 80, 86, 89, 90])
@pytest.mark.parametrize(("name", "dtype"), KERNELS)
def test_the_kernel_compiles_cleanly(cupy, name, dtype, architecture):
    binary, assembly = compiled(kernel_source(name, np.dtype(dtype)), architecture)
    assert binary.startswith(b"\x7fELF")
    assert f".entry {name}(" in assembly
    assert ".local" not in assembly  # every thread would copy the layout to slow memory


def test_python_and_cuda_agree_on_the_layouts(cupy):
    facts = {
        "sizeof(Permutation)": layouts.PERMUTATION.itemsize,
        "sizeof(Scaling)": layouts.SCALING.itemsize,
    }
    for name in ("MAX_AXES", "MAX_FACTORS", "MAX_COLUMNS", "TILE", "TILE_ROWS"):
        facts[name] = getattr(layouts, name)
    assertions = "".join(f"static_assert({name} == {value});\n" for name, value in facts.items())
    assert compiled(kernel_source("permute", np.dtype(float)) + assertions, 80)[0]
