"""Replacing a function of a Cython module, also for the other Cython modules that call it.

They take its address from the module's `__pyx_capi__` when they are imported, in a capsule whose
name is the C signature.
"""

import ctypes
from collections.abc import Callable
from types import ModuleType
from typing import Any

_C_TYPES = {
    "PyObject *": ctypes.py_object,
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "size_t": ctypes.c_size_t,
    "intptr_t": ctypes.c_ssize_t,
}

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_new_capsule = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p
)(("PyCapsule_New", ctypes.pythonapi))


def replace(module: ModuleType, name: str, function: Callable[..., Any]) -> None:
    """`function` must not raise, since ctypes cannot hand an exception to a caller in C."""
    signature = _capsule_name(module.__pyx_capi__[name])
    result, _, listed = signature.decode().removesuffix(")").partition("(")
    # Cython's own parameters come last, and C lets a function ignore trailing arguments.
    parameters = [part for part in listed.split(", ") if part != "void" and "__pyx_" not in part]
    prototype = ctypes.PYFUNCTYPE(*(_C_TYPES[part.strip()] for part in (result, *parameters)))
    callback = prototype(function)
    keep_for_good((callback, signature))
    module.__pyx_capi__[name] = _new_capsule(callback, signature, None)
    setattr(module, name, function)


def keep_for_good(value: object) -> None:
    """CuPy frees memory and handles until the very end of the interpreter."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(value))
