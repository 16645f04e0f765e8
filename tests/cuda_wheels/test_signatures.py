"""What the backend uses, and what the stand-in offers, exists in the real libraries."""

import ast
import importlib
import inspect
import json
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

from tnsp_gpu.backend import cuda
from tnsp_gpu.backend.protocol import Binary, Reduction, Unary

ROOT = Path(__file__).parents[2]
MODULES = [f"{cuda.__name__}.{module.name}" for module in pkgutil.iter_modules(cuda.__path__)]

# The backend passes its tests on the stand-in, so it calls no more than this script lists.
STANDIN_SURFACE = """
import importlib, inspect, json
importlib.import_module("cuda.pathfinder").load_nvidia_dynamic_lib("cutensorMg")
surface = {}

def visit(owner, path):
    for name in getattr(owner, "__all__", vars(owner)):
        value = getattr(owner, name)
        foreign = name in ("np", "ctypes", "cards", "config", "run_driver", "require_installed")
        if name.startswith("_") or foreign or inspect.ismodule(value):
            continue
        surface[f"{path}.{name}"] = None
        if inspect.isfunction(value):
            parameters = inspect.signature(value).parameters.values()
            surface[f"{path}.{name}"] = [(p.name, p.kind.name) for p in parameters]
        elif inspect.isclass(value):
            visit(value, f"{path}.{name}")

for module in (
    "cupy cupy.linalg cupy.cuda cupy.cuda.memory cupy.cuda.runtime cupyx cupyx.cusolver "
    "cupyx.cutensor cuda.pathfinder nvmath.bindings.cusolverDn"
).split() + [f"cupy_backends.cuda.libs.{n}" for n in ("cublas", "cusolver", "cutensor", "nvrtc")]:
    visit(importlib.import_module(module), module)
print(json.dumps(surface))
"""


def parameter_names(function):
    """Compiled functions have their signature only in the first line of the docstring."""
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        listed = re.match(r"[\w.]+\((.*?)\)( ->.*)?$", function.__doc__.strip().splitlines()[0])[1]
        words = (part.split("=")[0].split(":")[0].split() for part in listed.split(","))
        return [word[-1].lstrip("*") for word in words if word and word != ["*"]]


@pytest.mark.parametrize("module", MODULES)
def test_names_and_keywords_in_the_source(cupy, module):
    tree = ast.parse(inspect.getsource(importlib.import_module(module)))
    problems = []
    for node in ast.walk(tree):
        path = ast.unparse(node.func if isinstance(node, ast.Call) else node)
        if not re.fullmatch(r"cupyx?(\.\w+)+", path):
            continue
        function = pkgutil.resolve_name(path)
        keywords = {keyword.arg for keyword in getattr(node, "keywords", ())}
        if keywords:
            allowed = ["out"] if isinstance(function, cupy.ufunc) else parameter_names(function)
            problems += [f"{path}({keyword}=)" for keyword in keywords - set(allowed)]
    assert problems == []


def test_operations_that_are_looked_up_by_name(cupy):
    for name in get_args(Unary) + get_args(Binary):
        assert getattr(cupy, name).nin == (1 if name in get_args(Unary) else 2)
    for name in get_args(Reduction):
        assert "axis" in parameter_names(getattr(cupy, name))


def test_the_standin_offers_nothing_that_the_real_libraries_lack(cupy):
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests/standin")}
    listing = subprocess.check_output([sys.executable, "-c", STANDIN_SURFACE], env=environment)
    surface, problems = json.loads(listing), []
    assert {"cupy.ndarray.get", "cupyx.cutensor.contraction"} <= surface.keys()
    for path, parameters in surface.items():
        real = pkgutil.resolve_name(path)
        if parameters is None or path == "cupy.matmul":  # a generalised ufunc has no signature
            continue
        ours = [(name, kind) for name, kind in parameters if name != "self"]
        theirs = [name for name in parameter_names(real) if name != "self"]
        positional = [name for name, kind in ours if kind != "KEYWORD_ONLY"]
        if theirs[: len(positional)] != positional or {name for name, _ in ours} - set(theirs):
            problems.append(f"{path}: {ours} against {theirs}")
    assert problems == []


def test_constants(cupy):
    import nvmath
    from cupy_backends.cuda.libs import cutensor

    from tnsp_gpu.backend.cuda import polar, report

    names = {"f": "CUDA_R_32F", "d": "CUDA_R_64F", "F": "CUDA_C_32F", "D": "CUDA_C_64F"}
    assert {char: nvmath.CudaDataType[name] for char, name in names.items()} == polar.CUDA_TYPES
    assert polar.binding() is not None
    assert cutensor.get_version() // 10000 == 2
    versions = report.versions()
    assert all(re.match(r"\d+\.\d+", versions[name]) for name in ("cupy", "nvrtc", "cusolver"))


def test_opening_a_card_with_an_unwritable_home(cupy, tmp_path):
    """With no card to be seen, the real CuPy imports and the error says what is missing."""
    (tmp_path / "file").touch()
    script = "from tnsp_gpu.backend import *; print(choose_device('auto', 1e12).reason)"
    environment = os.environ | {"HOME": str(tmp_path / "file"), "CUDA_VISIBLE_DEVICES": ""}
    environment.pop("CUPY_CACHE_DIR", None)
    reason = subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=ROOT)
    assert re.search(rb"the NVIDIA driver (is missing|sees no card)", reason)


STANDIN_LOOPS = """
import json, cupy, numpy
loops = {}
for name, function in vars(cupy).items():
    for char in "?ilfdFD" if isinstance(function, cupy.ufunc) else ():
        try:
            result = function(*[cupy.full((1,), 1, char)] * getattr(numpy, name).nin)
        except TypeError:
            continue
        loops[f"{name} {char}"] = result.dtype.char
print(json.dumps(loops))
"""


def test_the_standins_functions_take_and_give_the_types_of_the_real_ones(cupy):
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests/standin")}
    listing = subprocess.check_output([sys.executable, "-c", STANDIN_LOOPS], env=environment)
    ours, theirs = json.loads(listing), {}
    assert ours["absolute D"] == "d"
    for case in ours:
        name, char = case.split()
        loops = (loop.split("->") for loop in getattr(cupy, name).types)
        fitting = (out for inputs, out in loops if all(np.can_cast(char, c) for c in inputs))
        theirs[case] = next(fitting, None)
    assert ours == theirs
