"""Contracting a network of arrays: cached plans, the memory check, and the loop over slices."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from tnsp_gpu.backend import (
    Array,
    Backend,
    Contraction,
    ContractionSpec,
    DType,
    Operand,
    OutOfMemoryError,
)
from tnsp_gpu.backend.tracing import each_alike
from tnsp_gpu.tensor.dtypes import common_dtype
from tnsp_gpu.tensor.legs import Names, Shape
from tnsp_gpu.tensor.network import Modes, Network, Pairs, label_network
from tnsp_gpu.tensor.ordering import Schedule, best_schedule, fitted_schedule
from tnsp_gpu.units import format_bytes

Signature = tuple[Names, Shape, Shape, DType]
"""An operand's names, shape, strides and data type: all that a plan depends on."""

_PLAN_CACHE_SIZE = 4096
_UNCHECKED_BYTES = 1 << 25  # asking for the free memory costs more than a small contraction


class Plan(NamedTuple):
    network: Network
    names: Names
    dtype: DType
    direct: Contraction | None
    """Set for two small operands of one type, which need nothing but the backend's call."""


@lru_cache(maxsize=_PLAN_CACHE_SIZE)
def plan_network(
    backend: Backend, pairs: Pairs, output: Names | None, *operands: Signature
) -> Plan:
    network, names = label_network([operand[:2] for operand in operands], pairs, output)
    dtype = common_dtype(*(operand[3] for operand in operands))
    direct = None
    if (
        len(operands) == 2
        and operands[0][3] == operands[1][3]
        and best_schedule(network).peak * dtype.itemsize <= _UNCHECKED_BYTES
    ):
        left, right = (
            (modes, shape, strides)
            for modes, (_, shape, strides, _) in zip(network.inputs, operands, strict=True)
        )
        direct = _plan_pair(backend, dtype, left, right, network.output)
    return Plan(network, names, dtype, direct)


def run_network(
    backend: Backend, plan: Plan, arrays: Sequence[Array], memory_limit: int | None
) -> Array:
    """The result of `plan`, allocating at most `memory_limit` bytes or what the device has left."""
    if plan.direct is not None and memory_limit is None:
        return plan.direct(*arrays)

    dtype, itemsize = plan.dtype, plan.dtype.itemsize
    network, arrays = _without_traces(backend, plan.network, arrays, dtype)
    if len(arrays) == 1:
        return arrays[0].transpose([network.inputs[0].index(mode) for mode in network.output])

    schedule = best_schedule(network)
    limit = schedule.peak * itemsize
    if limit > _UNCHECKED_BYTES:
        limit = _rounded_down(backend.available_memory())
    if memory_limit is not None:
        limit = min(limit, memory_limit)
    while True:
        schedule = fitted_schedule(network, min(limit // itemsize, schedule.peak))
        needed = schedule.peak * itemsize
        if needed > limit:
            raise OutOfMemoryError(
                f"this contraction needs {format_bytes(needed)} on {backend.device} "
                f"even in slices, and {format_bytes(limit)} can be had"
            )
        try:
            return _run_slices(backend, network, schedule, arrays, dtype)
        except MemoryError:
            # Fragmentation, or another process, left less than was reported.
            limit = needed // 2
            if not needed:
                raise


def _rounded_down(count: int) -> int:
    """Keep four leading bits, so that the cached schedule serves while free memory wavers."""
    shift = max(count.bit_length() - 4, 0)
    return count >> shift << shift


def _in_dtype(backend: Backend, array: Array, dtype: DType) -> Array:
    return array if array.dtype == dtype else backend.astype(array, dtype)


def _without_traces(
    backend: Backend, network: Network, arrays: Sequence[Array], dtype: DType
) -> tuple[Network, list[Array]]:
    """Sum each mode that joins two legs of one operand, and note which have another type."""
    inputs, traced = [], []
    for modes, array in zip(network.inputs, arrays, strict=True):
        while len(set(modes)) < len(modes):
            mode = next(mode for mode in modes if modes.count(mode) > 1)
            first, second = (axis for axis, other in enumerate(modes) if other == mode)
            diagonal = _in_dtype(backend, array.diagonal(0, first, second), dtype)
            total = backend.reduce("sum", diagonal, (diagonal.ndim - 1,))
            array = _in_dtype(backend, total, dtype)  # a sum widens int32
            modes = tuple(other for other in modes if other != mode)
        inputs.append(modes)
        traced.append(array)
    converted = tuple(node for node, array in enumerate(traced) if array.dtype != dtype)
    return Network(tuple(inputs), network.output, network.sizes, converted), traced


def _run_slices(
    backend: Backend, network: Network, schedule: Schedule, arrays: Sequence[Array], dtype: DType
) -> Array:
    if not schedule.chunks:
        return _run_steps(backend, network, schedule, arrays, dtype)

    result = backend.full(tuple(network.sizes[m] for m in network.output), 0, dtype)
    for chosen in _chunks(backend, network, schedule.chunks):
        *sources, target = (
            (*(chosen.get(mode, slice(None)) for mode in modes), ...)
            for modes in (*network.inputs, network.output)
        )
        pieces = [array[index] for array, index in zip(arrays, sources, strict=True)]
        backend.accumulate(result[target], _run_steps(backend, network, schedule, pieces, dtype))
    return result


def _chunks(
    backend: Backend, network: Network, lengths: Sequence[tuple[int, int]]
) -> Iterator[dict[int, slice]]:
    """Every choice of one range for each sliced mode."""
    if not lengths:
        yield {}
        return
    (mode, length), *others = lengths
    for start in each_alike(backend, range(0, network.sizes[mode], length)):
        for rest in _chunks(backend, network, others):
            yield {mode: slice(start, start + length), **rest}


def _run_steps(
    backend: Backend, network: Network, schedule: Schedule, arrays: Sequence[Array], dtype: DType
) -> Array:
    nodes = dict(enumerate(zip(network.inputs, arrays, strict=True)))
    for node, step in enumerate(schedule.steps, len(arrays)):
        nodes[node] = (
            step.modes,
            _contract_pair(backend, dtype, nodes.pop(step.left), nodes.pop(step.right), step.modes),
        )
    return nodes.popitem()[1][1]


def _contract_pair(
    backend: Backend,
    dtype: DType,
    first: tuple[Modes, Array],
    second: tuple[Modes, Array],
    output: Modes,
) -> Array:
    # Converting only now means that a sliced operand is never converted whole.
    left, right = _in_dtype(backend, first[1], dtype), _in_dtype(backend, second[1], dtype)
    left_layout = (first[0], left.shape, left.strides)
    right_layout = (second[0], right.shape, right.strides)
    return _plan_pair(backend, dtype, left_layout, right_layout, output)(left, right)


@lru_cache(maxsize=_PLAN_CACHE_SIZE)
def _plan_pair(
    backend: Backend,
    dtype: DType,
    left: tuple[Modes, Shape, Shape],
    right: tuple[Modes, Shape, Shape],
    output: Modes,
) -> Contraction:
    numbers = {mode: number for number, mode in enumerate(dict.fromkeys(left[0] + right[0]))}
    first, second = (
        Operand(
            tuple(numbers[mode] for mode in modes),
            shape,
            tuple(stride // dtype.itemsize for stride in strides),
        )
        for modes, shape, strides in (left, right)
    )
    return backend.plan_contraction(
        ContractionSpec(first, second, tuple(numbers[mode] for mode in output), dtype)
    )
