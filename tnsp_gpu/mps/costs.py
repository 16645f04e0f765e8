"""What each method will take: multiplications, and the elements held at the peak."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise
from operator import mul
from typing import NamedTuple

import numpy as np

from tnsp_gpu.mps.dmrg.eigensolver import MOST_STEPS
from tnsp_gpu.mps.infinite import BASIS_SIZE
from tnsp_gpu.mps.mpo import opening_operators, slice_length, working_dtype
from tnsp_gpu.mps.site_order import Line, bond_sizes
from tnsp_gpu.mps.state import LineState
from tnsp_gpu.mps.support import KINDS, why_unsupported
from tnsp_gpu.mps.tebd.update import batch_size
from tnsp_gpu.networks import Cost
from tnsp_gpu.networks.state import require_bond_dim
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.tensor.dtypes import DTypeLike

_VARIANCE_FLOPS, _VARIANCE_BYTES = 1e11, 1 << 25
_BYTES_PER_SITE = {"dmrg": 4000, "measure": 4000, "tebd": 7500, "thermal": 7500}  # Python's own
_FIXED_BYTES = 100_000
# Copies of a complex matrix on two sites: for each range of the model, in reducing it and
# finding its MPO, and for each pair that is measured, in normalising its density matrix.
_MODEL_COPIES, _DENSITY_COPIES = 8, 5.5
_CACHED_GATES = 4


class _Shape(NamedTuple):
    """The sizes that decide a cost."""

    line: Line
    links: Counter[tuple[int, int]]
    """How many tensors have each pair of sizes."""
    bond: int
    """The largest link."""
    pair: int
    """The most elements that two neighbours have when they are joined."""
    site: int
    """The size of a site, with its ancilla."""
    phys: int
    channels: int
    """The largest link of the MPO."""
    crossings: float
    """How many terms cross an average link."""
    is_local: bool

    @classmethod
    def of(cls, line: Line, model: Model, sizes: list[int], site: int) -> "_Shape":
        sample = replace(line.shortened(), closed=line.lattice.is_infinite)
        couplings = sample.couplings(model)
        waiting = np.zeros(sample.lattice.site_count + 2, int)
        for start, stop in {span.start: span.stop for span in couplings}.items():
            waiting[start:stop] += 1
        rank = len(opening_operators(couplings.values(), model))
        lengths = [stop - start for start, stop in couplings]
        return cls(
            line,
            Counter(pairwise(sizes)),
            max(sizes),
            site**2 * max(map(mul, sizes, sizes[2:]), default=max(sizes) ** 2),
            site,
            model.dimension,
            2 + max(rank * int(waiting.max()), 1),
            max(sum(lengths) / max(sample.lattice.site_count - 1, 1), 1),
            max(lengths, default=1) == 1,
        )

    @property
    def is_ring(self) -> bool:
        return self.line.closed and not self.line.lattice.is_infinite

    @property
    def ends(self) -> int:
        """By how much the closing link of a ring enlarges an environment."""
        return self.bond**2 if self.is_ring else 1

    @property
    def squares(self) -> int:
        return sum(count * left * right for (left, right), count in self.links.items())

    @property
    def cubes(self) -> int:
        return sum(
            n * left * right * (left + right) // 2 for (left, right), n in self.links.items()
        )


def cost(
    method: str,
    ansatz: str,
    lattice: Lattice,
    model: Model,
    bond_dim: int,
    dtype: DTypeLike = "float64",
    device: str = "cpu",
    by_columns: bool | None = None,
) -> Cost:
    """The flops of one sweep or measurement once the links are full, and the peak of a run.

    The peak allows for keeping the last record, with its `state`, during the next sweep. For real
    time, give the complex `dtype`. `by_columns` is the way of a state that exists already.
    """
    if reason := why_unsupported(ansatz, lattice, model, method):
        raise ValueError(reason)
    require_bond_dim(bond_dim)
    kind, dtype = KINDS[ansatz], working_dtype(dtype, model)
    line = Line.narrowest(lattice, kind._closes(lattice))
    if by_columns is not None:
        line = replace(line, by_columns=by_columns)
    site = model.dimension ** (len(kind._legs) - 2)
    shape = _Shape.of(
        line, model, bond_sizes(lattice.site_count, site, bond_dim, line.closed), site
    )
    double = np.result_type(dtype, np.float64)
    if method == "measure":
        dtype, (products, elements) = double, _measuring(shape, double, _variance(shape, double))
    elif method != "dmrg":
        products, elements = _evolving(shape, dtype, device)
    elif shape.is_ring:
        dtype, (products, elements) = double, _ring_sweep(shape, double)
    else:
        products, elements = _open_sweep(shape, dtype)
    overhead = _BYTES_PER_SITE[method] * lattice.site_count + _FIXED_BYTES
    overhead += _pair_matrix_bytes(method, lattice, model, dtype)
    return Cost(int(products * _flops(dtype)), int(elements * dtype.itemsize) + overhead)


def density_bytes(pairs: int, model: Model) -> int:
    """What measuring so many pairs of sites takes on the host."""
    return int(pairs * _DENSITY_COPIES * 16 * model.dimension**4)


def _pair_matrix_bytes(
    method: str, lattice: Lattice, model: Model, dtype: np.dtype[np.inexact]
) -> int:
    """Terms, gates and density matrices have d⁴ elements each, whatever the bond dimension."""
    ranges, elements = {1, *model.pair_operators}, model.dimension**4
    pairs = sum(len(lattice.pairs(distance)) for distance in ranges)
    total = _MODEL_COPIES * len(ranges) * 16 * elements
    if method == "dmrg":  # a term may be turned, and is a key of the MPO's tensors
        is_plain = lattice.kind == "chain" and not any(lattice.wraps)
        return total + (0 if is_plain else 2 * pairs * 16 * elements)
    if method != "measure":
        total += pairs * (16 + _CACHED_GATES * dtype.itemsize) * elements
    return total + density_bytes(pairs, model)


def affords_variance(state: LineState, model: Model) -> bool:
    sizes = [node.dim("left") for node in state._along_line()]
    site = state.phys_dim ** (len(state._legs) - 2)
    shape = _Shape.of(state._line, model, [*sizes, sizes[0]], site)
    return _variance(shape, working_dtype(np.result_type(state.dtype, np.float64), model))[0] > 0


def _flops(dtype: np.dtype[np.inexact]) -> int:
    return 8 if dtype.kind == "c" else 2


def _widening(dtype: np.dtype[np.inexact]) -> int:
    """How many elements of this type one of double precision takes up."""
    return np.result_type(dtype, np.float64).itemsize // dtype.itemsize


def _operators(shape: _Shape, dtype: np.dtype[np.inexact], copies: int) -> float:
    """The MPO's distinct tensors: complex on the host, and `copies` times in this type."""
    distinct = min(shape.line.lattice.site_count, shape.channels)
    return distinct * (shape.channels * shape.phys) ** 2 * (16 / dtype.itemsize + copies)


def _open_sweep(shape: _Shape, dtype: np.dtype[np.inexact]) -> tuple[float, float]:
    d, w, wide = shape.site, shape.channels, _widening(dtype)
    far = 0 if shape.is_local else w
    on_two_sites, on_one = 2 * d**3 + 2 * far * d**2, 2 * d**2 + 2 * far * d
    products = shape.cubes * (6 * (on_two_sites + on_one) + 6 * d**3 + 4 * w * d)

    square = (shape.bond * d) ** 2
    solving = (MOST_STEPS * wide / 2 + 5 + 2 * far) * shape.pair + 3.5 * square
    splitting = (3 + (2 + (dtype.kind == "c")) * far * wide) * shape.pair + (1 + 5 * wide) * square
    # The state being swept, the last record and its `state`, and two for a rival.
    states = 5
    work = max(solving, splitting, 2 * d * shape.squares)
    return products, (w + states * d) * shape.squares + _operators(shape, dtype, 4) + work


def _ring_sweep(shape: _Shape, dtype: np.dtype[np.inexact]) -> tuple[float, float]:
    d, w, count = shape.site, shape.channels, shape.line.lattice.site_count
    fourth = shape.bond**4
    products = 2 * count * fourth * (shape.bond**2 * (w * d**2 + 6) + 2 * w * d * shape.bond)
    elements = fourth * (w * (count + 1) + 1.5 * w * d**2 + d**2 + 6)
    return products, elements + _operators(shape, dtype, 2)


def _evolving(shape: _Shape, dtype: np.dtype[np.inexact], device: str) -> tuple[float, float]:
    d, wide = shape.site, _widening(dtype)
    products = shape.cubes * (3 * shape.crossings - 2) * (7 * d**3 + 2 * d**2)
    full = shape.links[shape.bond, shape.bond]
    batch = min(batch_size(shape.pair * dtype.itemsize, device), max((full + 1) // 2, 1))
    state = d * shape.squares
    # The chain before and after a layer, and the last record's with what it has made on demand.
    updating = 5 * state + shape.pair * (batch * (1 + 4.6 * wide) + 3 * wide)
    reading = 3 * state + wide * _measuring(shape, dtype, (0, 0))[1]
    return products, max(updating, reading)


def _measuring(
    shape: _Shape, dtype: np.dtype[np.inexact], variance: tuple[float, float]
) -> tuple[float, float]:
    d, ends, square = shape.site, shape.ends, shape.bond**2
    products = shape.cubes * (ends * d * (6 + 2 * shape.phys**2 * shape.crossings) + 10 * d)
    work: float = 3 * ends * square * d * shape.phys**2
    if shape.line.lattice.is_infinite:
        work = max(work, (2 if dtype.kind == "c" else 3.2) * BASIS_SIZE * square)
    sides = (1 + shape.line.closed) * ends * shape.squares
    state = d * shape.squares
    return products + variance[0], 2 * state + sides + max(work, variance[1], state)


def _variance(shape: _Shape, dtype: np.dtype[np.inexact]) -> tuple[float, float]:
    """No multiplications if it is left out. Smaller links might still afford it, and take room."""
    d, w = shape.site, shape.channels
    products = 2 * shape.ends * w**2 * d * (shape.cubes + w * shape.phys * shape.squares)
    environment = shape.ends * shape.bond**2 * w**2
    part = environment // shape.bond * slice_length(environment, d, shape.bond)
    elements = 2 * environment + (3 * d - 1) * part + _operators(shape, dtype, 1)
    room = max(_VARIANCE_BYTES / dtype.itemsize, 2 * d * shape.squares)
    if shape.line.lattice.is_infinite:
        return 0, 0
    is_affordable = products * _flops(dtype) <= _VARIANCE_FLOPS and elements <= room
    return products * is_affordable, min(elements, room)
