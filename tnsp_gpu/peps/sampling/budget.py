"""What sampling can serve, and what it takes: χ, precision, the size of a batch, memory."""

from itertools import permutations
from math import prod
from typing import NamedTuple

import numpy as np

from tnsp_gpu.backend import Backend, DType
from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.networks import Cost, TooLargeError
from tnsp_gpu.peps.cost import HOST_ITEMSIZE, StateShape
from tnsp_gpu.peps.sampling.chains import BLOCK
from tnsp_gpu.physics import Lattice

_SMALLEST_BATCH = 32  # below this the calls cost more than a spilled cache
_SHARED_BYTES = 1 << 19  # on smaller operands, workers would only queue for the interpreter
_BOUNDARY_SETS, _STRIP_SETS = 7, 9  # how often one sample passes over the lattice


class Room(NamedTuple):
    """What one rank has to work with."""

    memory: int
    working_bytes: int
    workers: int
    ranks: int

    @classmethod
    def of(cls, backend: Backend, memory: int, ranks: Ranks) -> "Room":
        workers = min(backend.workers(), ranks.cores or backend.workers())
        return cls(memory, backend.working_bytes, workers, ranks.size)


class SamplingPlan(NamedTuple):
    chi: int
    dtype: DType
    """Single precision if the boundaries are truncated, which costs more digits than that."""
    chains: int
    batch_size: int
    workers: int
    """How many batches a rank works on at once."""
    cost: Cost
    """The flops of one sample, and the peak of a run."""


def objection(ansatz: str, lattice: Lattice) -> str | None:
    if ansatz != "peps" or lattice.kind != "square" or any(lattice.wraps):
        return 'sampling needs a PEPS with kind = "square" and boundary = "open"'
    if not lattice.bonds:
        return "sampling needs at least two sites"
    return None


def require_samplable(ansatz: str, lattice: Lattice) -> None:
    if (reason := objection(ansatz, lattice)) is not None:
        others = "simple_update, or dmrg on an MPS, and another contraction"
        raise ValueError(f"{reason}, not a {ansatz} on {lattice}; otherwise use {others}")


def exact_chi(shape: StateShape) -> int:
    rows, columns = shape.lattice.shape
    return int(shape.bond_dim ** max(min(rows - 1, columns // 2), min(columns - 1, rows // 2)))


def default_chi(shape: StateShape, factor: int, least: int) -> int:
    return min(max(factor * shape.bond_dim, least), exact_chi(shape))


def sampling_dtype(shape: StateShape, chi: int) -> DType:
    if chi >= exact_chi(shape):
        return shape.dtype
    return np.dtype(np.complex64 if shape.is_complex else np.float32)


def warm_up_sweeps(lattice: Lattice) -> int:
    return 8 + max(lattice.shape)


def site_elements(shape: StateShape) -> list[int]:
    """For one value of the spin."""
    return [prod(shape.bond_sizes[end.bond] for end in ends) for ends in shape.lattice.ends]


def plan_sampling(
    shape: StateShape, chi: int, chains: int, pairs: int, room: Room, held: int, advice: str
) -> SamplingPlan:
    """For tables of `pairs` pairs, beside `held` bytes that the caller needs."""
    dtype = sampling_dtype(shape, chi)
    used, bond = min(chi, exact_chi(shape)), shape.bond_dim
    each = _bytes_per_chain(shape, used, pairs, dtype.itemsize)
    fixed = (
        held + shape.object_bytes + 4 * shape.state_bytes + 8 * chains * shape.lattice.site_count
    )
    operand = (used * bond) ** 2 * shape.phys_dim * dtype.itemsize
    own, fitting = own_chains(chains, room), (room.memory - fixed) // each
    if fitting < BLOCK:
        raise TooLargeError(f"sampling at chi = {chi}", fixed + BLOCK * each, advice)
    workers = max(min(room.workers, own * operand // _SHARED_BYTES, fitting // BLOCK), 1)
    share = -(-own // (BLOCK * workers)) * BLOCK
    wanted = min(max(room.working_bytes // operand, _SMALLEST_BATCH), share)
    batch = min(wanted, fitting // workers) // BLOCK * BLOCK

    narrow, wide = used**3 * bond**2, used**2 * bond**4
    products = _BOUNDARY_SETS * 2 * (3 * narrow + wide) + _STRIP_SETS * (2 * narrow + wide)
    flops = products * shape.lattice.site_count * shape.flops_per_product
    peak = fixed + min(batch * workers, own) * each
    return SamplingPlan(chi, dtype, chains, batch, workers, Cost(flops, peak))


def own_chains(chains: int, room: Room) -> int:
    """The most that any rank has."""
    return -(-chains // (BLOCK * room.ranks)) * BLOCK


def _bytes_per_chain(shape: StateShape, chi: int, pairs: int, itemsize: int) -> int:
    lattice, bond, d = shape.lattice, shape.bond_dim, shape.phys_dim
    length, tensor = max(lattice.shape), chi**2 * bond
    boundaries = max(_boundary_elements(a, b, bond, chi) for a, b in permutations(lattice.shape))
    lines = length * (tensor * (d + 5) + max(site_elements(shape)))
    products = tensor * bond * (2 * d + 2)
    if pairs > len(lattice.bonds) + length:  # diagonals need strips of two rows
        lines += length * tensor * bond * (2 * d + 2)
        products *= bond
    tables = pairs * ((d**4 + 6 * d**2) * HOST_ITEMSIZE + 64)
    return (boundaries + lines + products) * itemsize + tables


def _boundary_elements(lines: int, length: int, bond: int, chi: int) -> int:
    def size(depth: int, cut: int) -> int:
        return int(min(chi, bond ** min(depth, cut, length - cut, chi.bit_length())))

    return sum(
        size(depth, cut) * bond * size(depth, cut + 1)
        for depth in range(1, lines)
        for cut in range(length)
    )
