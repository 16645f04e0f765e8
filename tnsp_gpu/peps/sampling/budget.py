"""What sampling can serve, and what it takes: χ, precision, the size of a batch, memory."""

from typing import NamedTuple

import numpy as np

from tnsp_gpu.backend import Backend, DType
from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.networks import Cost, TooLargeError
from tnsp_gpu.peps.sampling.chains import STREAM_CHAINS
from tnsp_gpu.peps.sampling.forecast import sample_cost
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.physics import Lattice

_SMALLEST_BATCH = 32  # below this the calls cost more than a spilled cache
_SHARED_BYTES = 1 << 19  # on smaller operands, workers would only queue for the interpreter
_PLAN_BYTES = 1_000_000  # a sweep has hundreds of different contractions


class Resources(NamedTuple):
    """What one rank has to work with."""

    memory: int
    working_bytes: int
    workers: int
    ranks: int
    device: str = "cpu"

    @classmethod
    def of(cls, backend: Backend, memory: int, ranks: Ranks) -> "Resources":
        workers = min(backend.workers(), ranks.cores or backend.workers())
        return cls(memory, backend.working_bytes, workers, ranks.size, backend.device)


class ExtraMemory(NamedTuple):
    """The bytes that a method takes besides those of moving and reading its chains."""

    throughout: int = 0
    per_chain: int = 0
    """Of a batch, once it has been read."""
    afterwards: int = 0
    """When all batches are done."""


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


def why_unsupported(ansatz: str, lattice: Lattice) -> str | None:
    if ansatz != "peps" or lattice.kind != "square" or any(lattice.wraps):
        return 'sampling needs a PEPS with kind = "square" and boundary = "open"'
    if not lattice.bonds:
        return "sampling needs at least two sites"
    return None


def require_samplable(ansatz: str, lattice: Lattice) -> None:
    if (reason := why_unsupported(ansatz, lattice)) is not None:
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


def plan_sampling(
    shape: StateShape,
    chi: int,
    chains: int,
    pairs: int,
    resources: Resources,
    extra: ExtraMemory,
    advice: str,
) -> SamplingPlan:
    """For tables of `pairs` pairs."""
    dtype = sampling_dtype(shape, chi)
    used = min(chi, exact_chi(shape))
    has_diagonals = pairs >= len(shape.lattice.bonds) + max(shape.lattice.shape)
    flops, each = sample_cost(shape._replace(dtype=dtype), used, has_diagonals, resources.device)
    tables = pairs * (shape.phys_dim**2 * 4 * shape.in_double_precision().itemsize + 64)
    each = max(each, extra.per_chain) + tables  # on the host, which no trace sees
    operand = _largest_operand(shape, used, has_diagonals) * dtype.itemsize
    fixed = extra.throughout + _PLAN_BYTES + shape.object_bytes + 4 * shape.state_bytes
    fixed += chains * (8 * shape.lattice.site_count + 100)
    if fixed + (least := max(STREAM_CHAINS * each, extra.afterwards)) > resources.memory:
        raise TooLargeError(f"sampling at chi = {chi}", fixed + least, advice)
    own, fitting = own_chains(chains, resources), (resources.memory - fixed) // each
    workers = max(
        min(resources.workers, own * operand // _SHARED_BYTES, fitting // STREAM_CHAINS), 1
    )
    share = -(-own // (STREAM_CHAINS * workers)) * STREAM_CHAINS
    wanted = min(max(resources.working_bytes // operand, _SMALLEST_BATCH), share)
    batch = min(wanted, fitting // workers) // STREAM_CHAINS * STREAM_CHAINS
    peak = fixed + max(min(batch * workers, own) * each, extra.afterwards)
    return SamplingPlan(chi, dtype, chains, batch, workers, Cost(flops, peak))


def own_chains(chains: int, resources: Resources) -> int:
    """The most that any rank has."""
    return -(-chains // (STREAM_CHAINS * resources.ranks)) * STREAM_CHAINS


def _largest_operand(shape: StateShape, chi: int, has_diagonals: bool) -> int:
    """Its elements for one chain: an environment of one row, or of two, with a site's spin open."""
    (rows, columns), bond = shape.lattice.shape, shape.bond_dim
    environment = chi**2 * bond
    if has_diagonals:
        above, below = (min(chi, bond ** (min(n, columns) // 2)) for n in (rows - 2, rows - 1))
        environment = max(environment, above * below * bond**2)
    return environment * bond * shape.phys_dim
