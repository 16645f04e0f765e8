"""What each method can do, and what it will take."""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tnsp_gpu.mps.chain import batch_size
from tnsp_gpu.mps.descent import MOST_STEPS
from tnsp_gpu.mps.line import Line, bond_sizes
from tnsp_gpu.mps.mpo import opening_operators, working_dtype
from tnsp_gpu.mps.state import MPS, LineState, PeriodicMPS, PurifiedMPS, lattice_objection
from tnsp_gpu.networks import Cost
from tnsp_gpu.networks.state import require_bond_dim
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.spelling import choose
from tnsp_gpu.tensor.dtypes import DTypeLike

METHODS = ("dmrg", "tebd", "thermal", "measure")
KINDS: dict[str, type[LineState]] = {kind.ansatz: kind for kind in (MPS, PeriodicMPS, PurifiedMPS)}

_VARIANCE_FLOPS, _VARIANCE_BYTES = 1e11, 1 << 26
_BYTES_PER_SITE = 4000  # Python's own, for a site's tensors, bonds and results
_SAMPLE_LENGTH = 8


def objection(ansatz: str, lattice: Lattice, model: Model, method: str) -> str | None:
    """Why `method` cannot be used, with what to do instead; None if it can."""
    ansatz, method = choose(ansatz, KINDS, "ansatz"), choose(method, METHODS, "method")
    if reason := lattice_objection(ansatz, lattice):
        return reason
    if method == "thermal" and ansatz != PurifiedMPS.ansatz:
        return f"thermal cools a purified state, not {ansatz!r}; use PurifiedMPS"
    if method == "dmrg" and ansatz == PurifiedMPS.ansatz:
        return "dmrg finds a pure state, so it cannot go on from a purified one; use ansatz 'mps'"
    if method == "dmrg" and lattice.is_infinite:
        return f"dmrg needs a finite lattice, not {lattice}; use tebd"
    if 2 in model.pair_operators:
        try:
            _sample(lattice).pairs(2)
        except ValueError as error:
            return f"the model has terms of range 2, but {error}"
    reach = max(model.pair_operators, default=1)
    if method in ("tebd", "thermal") and lattice.is_infinite and lattice.site_count <= reach:
        return (
            f"{method} cannot apply terms of range {reach} on {lattice}, where a gate would meet "
            f"its own copy; use size = [{2 * reach}]"
        )
    return None


def require_suitable(state: LineState, model: Model, method: str) -> None:
    if not isinstance(state, LineState):
        raise TypeError(f"{method} needs a matrix product state, not {type(state).__name__}")
    state.require_spin(model)
    if reason := objection(state.ansatz, state.lattice, model, method):
        raise ValueError(reason)


class _Shape(NamedTuple):
    """The sizes that decide a cost."""

    line: Line
    links: Counter[tuple[int, int]]
    """How many tensors have each pair of sizes."""
    bond: int
    """The largest link."""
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
        sample = Line(_sample(line.lattice), line.by_columns, line.lattice.is_infinite)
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
) -> Cost:
    """The flops of one sweep or measurement once the links are full, and the peak of a run.

    The peak allows for keeping the last record, with its `state`, during the next sweep. For real
    time, give the complex `dtype`.
    """
    if reason := objection(ansatz, lattice, model, method):
        raise ValueError(reason)
    require_bond_dim(bond_dim)
    kind, dtype = KINDS[ansatz], working_dtype(dtype, model)
    line = Line.narrowest(lattice, kind.closes(lattice))
    site = model.dimension ** (len(kind.legs) - 2)
    shape = _Shape.of(
        line, model, bond_sizes(lattice.site_count, site, bond_dim, line.closed), site
    )
    double = np.result_type(dtype, np.float64)
    if method == "measure":
        dtype, (products, elements) = double, _measuring(shape, double)
    elif method != "dmrg":
        products, elements = _evolving(shape, dtype, device)
    elif shape.is_ring:
        dtype, (products, elements) = double, _ring_sweep(shape)
    else:
        products, elements = _open_sweep(shape, dtype)
    overhead = _BYTES_PER_SITE * lattice.site_count + 100_000
    return Cost(int(products * _flops(dtype)), int(elements * dtype.itemsize) + overhead)


def affords_variance(state: LineState, model: Model) -> bool:
    sizes = [node.dim("left") for node in state.along_line()]
    site = state.phys_dim ** (len(state.legs) - 2)
    shape = _Shape.of(state.line, model, [*sizes, sizes[0]], site)
    return _variance(shape, working_dtype(np.result_type(state.dtype, np.float64), model))[0] > 0


def _flops(dtype: np.dtype[np.inexact]) -> int:
    return 8 if dtype.kind == "c" else 2


def _sample(lattice: Lattice) -> Lattice:
    """A piece that is as wide, and quick to go through. Longer ones have the same cross-section."""
    if lattice.kind == "graph" or max(lattice.size) <= _SAMPLE_LENGTH:
        return lattice
    size = list(lattice.size)
    axis = len(size) - 1 if len(size) == 1 or Line.narrowest(lattice).by_columns else 0
    size[axis] = min(size[axis], _SAMPLE_LENGTH)
    return Lattice(lattice.kind, size, lattice.boundary)


def _open_sweep(shape: _Shape, dtype: np.dtype[np.inexact]) -> tuple[float, float]:
    """Multiplications and peak elements."""
    d, w = shape.site, shape.channels
    product = 2 * d**3 + (0 if shape.is_local else 2 * w * d**2)
    products = 2 * shape.cubes * (7 * product + 6 * d**3 + 3 * w * d)
    pair = (shape.bond * d) ** 2
    work = (
        MOST_STEPS * 4 / (dtype.itemsize if dtype.kind == "f" else dtype.itemsize / 2) + 12
    ) * pair
    work += 0 if shape.is_local else 3 * w * pair
    return products, (w + 4 * d) * shape.squares + work


def _ring_sweep(shape: _Shape) -> tuple[float, float]:
    d, w, count = shape.site, shape.channels, shape.line.lattice.site_count
    fourth = shape.bond**4
    products = 2 * count * fourth * (shape.bond**2 * (w * d**2 + 6) + 2 * w * d * shape.bond)
    return products, fourth * (w * (count + 1) + 2 * w * d**2 + 2 * d**2 + 6)


def _evolving(shape: _Shape, dtype: np.dtype[np.inexact], device: str) -> tuple[float, float]:
    d, count = shape.site, shape.line.lattice.site_count
    products = shape.cubes * (3 * shape.crossings - 2) * (7 * d**3 + 2 * d**2)
    pair = (shape.bond * d) ** 2
    batch = min(batch_size(pair * dtype.itemsize, device), max(count // 2, 1))
    return products, 5 * d * shape.squares + 8 * batch * pair


def _measuring(shape: _Shape, dtype: np.dtype[np.inexact]) -> tuple[float, float]:
    d, ends = shape.site, shape.ends
    products = shape.cubes * (ends * d * (6 + 2 * shape.phys**2 * shape.crossings) + 20 * d)
    work = 4 * ends * shape.bond**2 * d * shape.phys**2
    extra, variance_work = _variance(shape, dtype)
    return products + extra, (3 * d + 2 * ends) * shape.squares + max(work, variance_work)


def _variance(shape: _Shape, dtype: np.dtype[np.inexact]) -> tuple[float, float]:
    """Nothing, if it is left out."""
    d, w = shape.site, shape.channels
    products = 2 * shape.ends * w**2 * d * (shape.cubes + w * shape.phys * shape.squares)
    elements = 4 * shape.ends * shape.bond**2 * w**2 * d
    room = max(_VARIANCE_BYTES / dtype.itemsize, 2 * d * shape.squares)
    if (
        shape.line.lattice.is_infinite
        or products * _flops(dtype) > _VARIANCE_FLOPS
        or elements > room
    ):
        return 0, 0
    return products, elements
