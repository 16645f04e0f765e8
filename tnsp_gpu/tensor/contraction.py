"""Contracting any number of tensors by name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from tnsp_gpu.tensor.alignment import same_legs
from tnsp_gpu.tensor.core import LegPairs, T, Tensor, as_pairs, contracted
from tnsp_gpu.tensor.dtypes import DTypeLike, resolve_dtype
from tnsp_gpu.tensor.legs import as_names
from tnsp_gpu.tensor.network import label_network
from tnsp_gpu.tensor.ordering import best_schedule, fitted_schedule
from tnsp_gpu.tensor.storage import require_tensors
from tnsp_gpu.units import parse_bytes


def contract(
    first: T,
    /,
    *others: Tensor,
    pairs: LegPairs | None = None,
    output: str | Iterable[str | None] | None = None,
    memory_limit: int | str | None = None,
) -> T:
    """Sum over `pairs`, and over every name that two operands share.

    `pairs` maps a leg of the first operand to a leg of the second. With more operands it maps
    names that occur once. The result has the remaining legs in order of appearance, unless
    `output` orders them. A shared name in `output` is a batch leg, and is not summed.

    The order of contraction is optimised. If the result and the intermediates would exceed
    `memory_limit` (bytes, or text like "2GB") or the device's free memory, the work is done
    in slices. If that cannot help, `OutOfMemoryError` says how much is needed.
    """
    return contracted(
        (first, *others),
        () if pairs is None else as_pairs(pairs),
        None if output is None else as_names(output),
        None if memory_limit is None else parse_bytes(memory_limit),
    )


class ContractionCost(NamedTuple):
    """What a contraction takes."""

    flops: int
    """Real operations: 2 for each multiplication, or 8 for a complex one."""
    peak_bytes: int
    """With the result and without the operands. Above the limit if the network cannot fit."""


def contraction_cost(
    operands: Sequence[Mapping[str, int]],
    *,
    output: str | Iterable[str] | None = None,
    dtype: DTypeLike = "float64",
    memory_limit: int | str | None = None,
) -> ContractionCost:
    """What `contract` would take for two or more operands, each given as {leg: size}."""
    if len(operands) < 2:
        raise ValueError("a contraction's cost needs at least two operands")
    dtype = resolve_dtype(dtype)
    legs = [(tuple(operand), tuple(operand.values())) for operand in operands]
    network, _ = label_network(legs, (), None if output is None else as_names(output))
    if memory_limit is None:
        schedule = best_schedule(network)
    else:
        schedule = fitted_schedule(network, parse_bytes(memory_limit) // dtype.itemsize)
    flops = schedule.multiplications * (8 if dtype.kind == "c" else 2)
    return ContractionCost(flops, schedule.peak * dtype.itemsize)


def inner(left: Tensor, right: Tensor, /) -> complex:
    """⟨left|right⟩ of two tensors with the same legs; a float if both are real."""
    require_tensors(left, right)
    same_legs((left.names, left.shape), (right.names, right.shape))
    unnamed = ([a for a, name in enumerate(t.names) if name is None] for t in (left, right))
    value: complex = contract(left.conj(), right, pairs=zip(*unnamed, strict=True)).item()
    return value
