"""The numbers that the card did not compute, from the CPU backend.

Each primitive runs on both backends. CuPy's result must have the CPU's shape and type, and then
gets the CPU's values, in the layout that CuPy chose.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

from null_driver.runtime import card
from tnsp_gpu.backend import HOST, Backend, ContractionSpec

_IN_PLACE = ("assign", "accumulate")
_WITHOUT_NUMBERS = ("workers", "map", "synchronize", "describe", "plan_contraction")


def supply() -> None:
    from tnsp_gpu.backend.cuda.backend import CudaBackend

    open_gpu, plan = CudaBackend.__init__, CudaBackend.plan_contraction

    def planned(backend: Backend, spec: ContractionSpec) -> Callable[..., Any]:
        return _answered("contraction", plan(backend, spec), HOST.plan_contraction(spec))

    def opened(backend: Backend, *arguments: object) -> None:
        # The probes compare what the card computed with NumPy, and would switch every path off.
        agreeing = dict.fromkeys(("allclose", "array_equal"), lambda *_, **__: True)
        with _inside_call(), mock.patch.multiple(np, **agreeing):
            open_gpu(backend, *arguments)
        for name, member in vars(Backend).items():
            is_primitive = callable(member) and not name.startswith("_") and "memory" not in name
            if is_primitive and name not in _WITHOUT_NUMBERS:
                setattr(backend, name, _answered(name, getattr(backend, name), getattr(HOST, name)))

    CudaBackend.__init__, CudaBackend.plan_contraction = opened, planned


def _answered(
    name: str, on_card: Callable[..., Any], on_host: Callable[..., Any]
) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        if card.is_inside_call:
            return on_card(*arguments)
        inputs = _on_host(arguments)
        with np.errstate(all="ignore"):  # a card does not warn
            if name in _IN_PLACE:
                on_host(expected := inputs[0].copy(), *inputs[1:])
            else:
                expected = on_host(*inputs)
        with _inside_call():
            result = on_card(*arguments)
        _fill(name, arguments[0] if name in _IN_PLACE else result, expected)
        return result

    return call


@contextmanager
def _inside_call() -> Iterator[None]:
    card.is_inside_call, card.refusals = True, []
    try:
        yield
    finally:
        card.is_inside_call = False
    if card.refusals:
        raise AssertionError(f"a driver would refuse to launch {card.refusals[0]}")


def _fill(name: str, result: Any, expected: Any) -> None:
    import cupy

    if isinstance(expected, tuple):
        for part, expected_part in zip(result, expected, strict=True):
            _fill(name, part, expected_part)
        return
    if not isinstance(result, np.ndarray if name == "to_host" else cupy.ndarray):
        raise AssertionError(f"{name} gave a {type(result)}")
    if (result.dtype, result.shape) != (expected.dtype, expected.shape):
        raise AssertionError(
            f"{name} gave {result.dtype}{result.shape} on CuPy, "
            f"and {expected.dtype}{expected.shape} on the CPU"
        )
    np.copyto(_on_host(result), expected)


def _on_host(value: Any) -> Any:
    """With a NumPy view in place of each of CuPy's arrays."""
    import cupy

    if type(value) in (tuple, list):
        return type(value)(map(_on_host, value))
    if not isinstance(value, cupy.ndarray):
        return value
    if not value.size:
        return np.empty(value.shape, value.dtype)
    interface = {
        "version": 3,
        "data": (value.data.ptr, False),
        "typestr": value.dtype.str,
        "shape": value.shape,
        "strides": value.strides,
    }
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=value))
