"""What the simple update will take, from running its layers on shapes alone.

Every tensor of a layer has a batch leg that is proportional to the lattice, so the cost of a large
lattice is a multiple of that of a sample.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from math import ceil, prod

from tnsp_gpu.backend import DType
from tnsp_gpu.backend.tracing import Usage
from tnsp_gpu.networks.forecast import Cost, traced
from tnsp_gpu.peps.shape import HOST_ITEMSIZE, StateShape
from tnsp_gpu.peps.update.simple import STACKS, layers_of, require_conserved
from tnsp_gpu.peps.update.stack import Stacked
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.tensor import ones
from tnsp_gpu.tensor.dtypes import real_dtype

Work = Callable[[Stacked, tuple[int, ...], Usage], object]
"""It takes a stack, and the ranges of the pairs to work on."""

_SAMPLE_LENGTH = 24
_PERIOD = 6  # the colours of a ring, and the order in a unit cell, depend on its length modulo this
_HOST_COPIES = 4  # of a layer's gates, in exponentiating


def update_cost(shape: StateShape, model: Model, order: int, device: str = "cpu") -> Cost:
    """The flops of one sweep at `shape`, and the peak of a run. Refuses terms it cannot apply.

    The peak allows for keeping the last record, with its `state`, during the next sweep.
    """
    require_conserved(shape.sector, model)
    ranges = (1, 2) if 2 in model.pair_operators else (1,)
    flops, peak = stacked_cost(shape, sweep, ranges, device)
    return Cost(order * flops, peak + min(shape.state_bytes, _stack_bytes(shape)))


def held_bytes(shape: StateShape) -> int:
    """What a record holds, with its `state`."""
    return 2 * _stack_bytes(shape) + shape.object_bytes


def sweep(stack: Stacked, ranges: tuple[int, ...], usage: Usage) -> None:
    """One pass through all layers. With no `ranges`, they only balance the bonds."""
    layers, like, gates = layers_of(stack, ranges), stack.sites, []
    # No trace can follow the host, which holds the terms and exponentiates them.
    usage.bytes += len(stack.lattice.bonds) * like.dim("phys") ** 4 * HOST_ITEMSIZE
    itemsize = HOST_ITEMSIZE if ranges and like.dtype.kind == "c" else HOST_ITEMSIZE // 2
    for layer in layers:
        usage.borrow(prod(layer.gate_shape.values()) * (HOST_ITEMSIZE + _HOST_COPIES * itemsize))
        gates.append(ones(layer.gate_shape, dtype=like.dtype, device=like.device))
    for layer, gate in zip(layers, gates, strict=True):
        stack = layer.apply(stack, gate, stack.width).stack
    stack.fingerprint()


@lru_cache(maxsize=8)
def stacked_cost(shape: StateShape, work: Work, ranges: tuple[int, ...], device: str) -> Cost:
    """Of `work` on the stack of a state of this shape, which is held throughout."""
    sample, multiple = _sample(shape.lattice)
    sizes = shape.bond_dim, shape.phys_dim, shape.dtype
    flops, peak = _traced(work, ranges, shape.ansatz, sample, *sizes, device)
    return Cost(ceil(flops * multiple), ceil(peak * multiple) + shape.object_bytes)


@lru_cache(maxsize=8)
def _sample(lattice: Lattice) -> tuple[Lattice, Fraction]:
    """And how many times more pairs between cells the whole lattice has, at most."""
    size = tuple(min(n, _SAMPLE_LENGTH + n % _PERIOD) for n in lattice.size)
    if size == lattice.size:
        return lattice, Fraction(1)
    whole, part = (prod(max(n - 1, 1) for n in lengths) for lengths in (lattice.size, size))
    return Lattice(lattice.kind, size, lattice.boundary), Fraction(whole, part)


@lru_cache(maxsize=64)
def _traced(
    work: Work,
    ranges: tuple[int, ...],
    ansatz: str,
    lattice: Lattice,
    width: int,
    phys_dim: int,
    dtype: DType,
    device: str,
) -> Cost:
    def run(shapes: str, usage: Usage) -> None:
        *nodes, weights = STACKS[ansatz].shapes(lattice, width, phys_dim)
        tensors = [ones(node, dtype=dtype, device=shapes) for node in nodes]
        tensors.append(ones(weights, dtype=real_dtype(dtype), device=shapes))
        work(STACKS[ansatz].of(lattice, tensors), ranges, usage)

    return traced(run, device)


@lru_cache(maxsize=8)
def _stack_bytes(shape: StateShape) -> int:
    sample, multiple = _sample(shape.lattice)
    shapes = STACKS[shape.ansatz].shapes(sample, shape.bond_dim, shape.phys_dim)
    return ceil(sum(prod(sizes.values()) for sizes in shapes) * multiple) * shape.itemsize
