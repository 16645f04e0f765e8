"""Builds the optional CPU kernels. The package's metadata is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, find_packages, setup


def kernel_files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in Path("kernels").glob(pattern))


native = Extension(
    "tnsp_gpu.backend.cpu._native",
    sources=kernel_files("*.cpp"),
    depends=kernel_files("*.hpp"),
    language="c++",
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    py_limited_api=True,
    # No -march: the kernels choose their instructions at run time.
    extra_compile_args=[
        "-std=c++17",
        "-O3",
        "-fno-math-errno",
        "-fno-trapping-math",
        "-g0",
        "-fvisibility=hidden",
        "-pthread",
    ],
    extra_link_args=["-pthread"],
    # Without a compiler the package still installs, and copies through NumPy.
    optional=True,
)

setup(
    packages=[*find_packages(include=["tnsp_gpu", "tnsp_gpu.*"]), "tnsp_gpu.kernels"],
    package_dir={"tnsp_gpu.kernels": "kernels"},
    package_data={
        "": ["py.typed", "*.pyi", "*.toml"],
        "tnsp_gpu.kernels": ["*.cpp", "*.hpp", "*.cu", "*.cuh"],
    },
    ext_modules=[native],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
