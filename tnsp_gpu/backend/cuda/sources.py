"""The text of the CUDA kernels, specialised for a data type."""

from pathlib import Path

from tnsp_gpu.backend.protocol import DType

OPTIONS = ("--std=c++17",)

_PACKAGE = Path(__file__).resolve().parents[2]
_INCLUDE = '#include "layouts.cuh"'


def kernel_source(name: str, dtype: DType) -> str:
    """One self-contained text: CuPy's cache would not notice a change in an included file."""
    installed = _PACKAGE / "kernels"
    folder = installed if (installed / "layouts.cuh").exists() else _PACKAGE.parent / "kernels"
    header, body = ((folder / file).read_text("utf-8") for file in ("layouts.cuh", f"{name}.cu"))
    if name == "permute":
        macros = f"#define ITEM_BYTES {dtype.itemsize}\n"
    else:
        real = "float" if dtype.char in "fF" else "double"
        macros = f"#define REAL {real}\n#define IS_COMPLEX {int(dtype.kind == 'c')}\n"
    return macros + body.replace(_INCLUDE, header)
