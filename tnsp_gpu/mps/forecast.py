"""What each method will take, from a trace of its work on the few widest sites of the line.

The trace gives the work of one step and what each bond keeps. The rest of the line keeps and
computes the same, in proportion to its sizes.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from tnsp_gpu.backend import DType
from tnsp_gpu.backend.tracing import Usage
from tnsp_gpu.mps.density_matrices import environments_of
from tnsp_gpu.mps.dmrg.open_chain import OpenSweeper, SweepStatistics
from tnsp_gpu.mps.dmrg.periodic import RingSweeper
from tnsp_gpu.mps.infinite import correlation_length
from tnsp_gpu.mps.mpo import MPOSite, OpenTerms, extended_by_power, open_terms, working_dtype
from tnsp_gpu.mps.site_order import Line, Span, bond_sizes
from tnsp_gpu.mps.state import LineState
from tnsp_gpu.mps.support import KINDS, why_unsupported
from tnsp_gpu.mps.tebd.update import Chain, batch_size
from tnsp_gpu.networks.forecast import Cost, traced
from tnsp_gpu.networks.state import require_bond_dim
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.tensor import Tensor, ones
from tnsp_gpu.tensor.dtypes import DTypeLike, real_dtype

_SAMPLE_SITES, _SAMPLE_BATCH = 3, 8
_VARIANCE_FLOPS, _VARIANCE_BYTES = 1e11, 1 << 25
# Copies of the state. A sweep holds its own and the last record's two. A restart of DMRG adds two,
# and a layer of TEBD one.
_DMRG_STATES, _TEBD_STATES = 5, 4
# What no trace sees: plans and other objects, and host matrices on two sites. Those are held for
# each range of the model, for each pair that is measured, and for each gate.
_BYTES_PER_SITE = {"dmrg": 4000, "tebd": 7500, "measure": 4000}
_FIXED_BYTES, _MODEL_COPIES, _DENSITY_COPIES, _GATE_COPIES = 800_000, 8, 5.5, 4


class _Sample(NamedTuple):
    """All that a trace depends on."""

    sizes: tuple[int, ...]
    """Of the bonds, the two outer ones included."""
    site: int
    """The size of a site, with its ancilla."""
    phys: int
    boundary: str
    """That of the state: "periodic" only if it is a trace."""
    channels: int
    is_local: bool
    dtype: DType

    def nodes(self, device: str) -> list[Tensor]:
        own = {"ancilla": self.site // self.phys} if self.site > self.phys else {}
        shapes = (
            {"left": a, **own, "phys": self.phys, "right": b} for a, b in pairwise(self.sizes)
        )
        return [ones(shape, dtype=self.dtype, device=device) for shape in shapes]

    def mpo_site(self, device: str) -> MPOSite:
        def part(*channels: str) -> Tensor:
            legs = dict.fromkeys(channels, self.channels) | {"out": self.phys, "phys": self.phys}
            return ones(legs, dtype=self.dtype, device=device)

        return MPOSite(part(), part("onward"), part("mpo", "onward"), part("mpo"), self.is_local)


_Work = Callable[[_Sample, list[Tensor]], Sequence[Tensor]]
"""It gets the sample's tensors, and returns the environments that it keeps."""


class _Traced(NamedTuple):
    flops: float
    kept: float
    """The bytes of the environments."""
    passing: float
    """The most bytes that are needed besides those and the state."""


class _Whole(NamedTuple):
    """A state and a model. `omitted` more sites are like the one in the middle of `sizes`."""

    sample: _Sample
    sizes: Sequence[int]
    omitted: int
    terms: OpenTerms

    @classmethod
    def of(cls, line: Line, model: Model, sizes: Sequence[int], site: int, dtype: DType) -> Self:
        runs = [sizes[n : n + _SAMPLE_SITES + 1] for n in range(max(len(sizes) - _SAMPLE_SITES, 1))]
        widest, terms = tuple(max(runs, key=lambda run: _sum(run, 2))), open_terms(line, model)
        boundary = line.lattice.boundary[0] if line.closed else "open"
        operator = terms.channels, terms.is_local
        sample = _Sample(widest, site, model.dimension, boundary, *operator, dtype)
        return cls(sample, sizes, line.lattice.site_count + 1 - len(sizes), terms)

    def in_double(self) -> Self:
        dtype = np.result_type(self.sample.dtype, np.float64)
        return self._replace(sample=self.sample._replace(dtype=dtype))

    def total(self, power: int) -> float:
        return _sum(self.sizes, power) + self.omitted * float(max(self.sizes)) ** power

    @property
    def state_bytes(self) -> float:
        return self.total(2) * self.sample.site * self.sample.dtype.itemsize

    @property
    def mpo_bytes(self) -> int:
        return self.terms.elements * self.sample.dtype.itemsize

    def traced(self, work: _Work, device: str) -> _Traced:
        sizes, (flops, kept, passing) = self.sample.sizes, _trace(work, self.sample, device)
        squares = sum(size**2 for size in self.sizes) + self.omitted * max(sizes) ** 2
        kept *= squares / sum(size**2 for size in sizes)
        return _Traced(flops * self.total(3) / _sum(sizes, 3), kept, passing)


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
    """The flops of one sweep or measurement once the bonds are full, and the peak of a run.

    The peak allows for keeping the last record, with its `state`, during the next sweep. For real
    time, give the complex `dtype`. `by_columns` is the order of a state that exists already.
    """
    if reason := why_unsupported(ansatz, lattice, model, method):
        raise ValueError(reason)
    require_bond_dim(bond_dim)
    method, kind = method.replace("thermal", "tebd"), KINDS[ansatz]
    line = Line.narrowest(lattice, kind._closes(lattice))
    if by_columns is not None:
        line = replace(line, by_columns=by_columns)
    site, dtype = model.dimension ** (len(kind._legs) - 2), working_dtype(dtype, model)
    count = min(lattice.site_count, 2 * (int(bond_dim).bit_length() + _SAMPLE_SITES))
    whole = _Whole.of(line, model, bond_sizes(count, site, bond_dim, line.closed), site, dtype)
    ranges, matrix = {1, *model.pair_operators}, model.dimension**4
    pairs = sum(len(lattice.pairs(distance)) for distance in ranges)
    host = _FIXED_BYTES + _BYTES_PER_SITE[method] * lattice.site_count
    host += _MODEL_COPIES * len(ranges) * 16 * matrix
    if method == "dmrg":
        flops, peak = _dmrg(whole, device)
        host += 0 if whole.terms.is_local else pairs * 16 * matrix  # terms may be turned
    elif method == "tebd":
        flops, peak = _tebd(whole, device, density_bytes(pairs, model))
        host += pairs * (16 + _GATE_COPIES * dtype.itemsize) * matrix
    else:
        flops, peak = _measuring(whole.in_double(), device, density_bytes(pairs, model))
    return Cost(int(flops), int(peak) + host)


def affords_variance(state: LineState, model: Model) -> bool:
    """The answer is the same on every device."""
    sizes = [node.dim("left") for node in state._along_line()]
    site, dtype = state.phys_dim ** (len(state._legs) - 2), working_dtype(state.dtype, model)
    whole = _Whole.of(state._line, model, [*sizes, sizes[0]], site, dtype).in_double()
    flops, peak, room = _variance(whole)
    return flops <= _VARIANCE_FLOPS and peak <= room


def density_bytes(pairs: int, model: Model) -> int:
    """What measuring so many pairs of sites takes on the host."""
    return int(pairs * _DENSITY_COPIES * 16 * model.dimension**4)


def _dmrg(whole: _Whole, device: str) -> tuple[float, float]:
    whole = whole.in_double() if whole.sample.boundary == "periodic" else whole
    flops, kept, passing = whole.traced(_sweep, device)
    # Each tensor of the MPO is also held as each direction of a sweep needs it.
    return flops, kept + passing + _DMRG_STATES * whole.state_bytes + 3 * whole.mpo_bytes


def _tebd(whole: _Whole, device: str, densities: int) -> tuple[float, float]:
    sample, state = whole.sample, whole.state_bytes
    bonds = (*sample.sizes, *sample.sizes[:1] * (len(sample.sizes) < 3))  # a lone site, as a pair
    pairs = zip(bonds, bonds[1:], bonds[2:], strict=False)
    left, _, right = sizes = max(pairs, key=lambda pair: pair[0] * pair[2])
    full = sum(size == max(sample.sizes) for size in whole.sizes) + whole.omitted
    pair_bytes = left * right * sample.site**2 * sample.dtype.itemsize
    batch = min(batch_size(pair_bytes, device), max((full - 1) // 2, 1))
    taken = min(batch, _SAMPLE_BATCH)
    flops, peak = _trace_update(sample._replace(sizes=sizes), taken, device)
    # Exchanges take a term there and back, and most layers come twice in a sweep.
    updates = (3 * whole.terms.crossings - 2) * 2 * whole.total(3) / _sum(sizes, 3)
    _, kept, passing = whole.in_double().traced(_measure, device)
    kept *= 2 if sample.boundary == "open" else 1  # outside the canonical form, on both sides
    reading = 2 * state + whole.in_double().state_bytes + kept + max(passing, densities)
    return flops / taken * updates, max(_TEBD_STATES * state + peak * batch / taken, reading)


def _measuring(whole: _Whole, device: str, densities: int) -> tuple[float, float]:
    flops, kept, passing = whole.traced(_measure, device)
    flops, held = flops * (1 + whole.terms.crossings) / 2, whole.state_bytes + kept
    peak = max(held + max(passing, densities), 2 * whole.state_bytes + passing)  # a new gauge
    if whole.sample.boundary == "infinite":
        # For the correlation length, the sites beyond the sample get a Schmidt form too. The
        # least share covers the later steps of the Krylov solver, of which a trace takes one.
        others = max(1 - _sum(whole.sample.sizes, 2) / whole.total(2), 0.25)
        return flops, peak + others * (whole.state_bytes + 2 * kept)
    # Smaller bonds may afford a variance that these do not.
    more_flops, more, room = _variance(whole)
    flops += more_flops * (more_flops <= _VARIANCE_FLOPS and more <= room)
    return flops, max(peak, (held + more) * min(room / more, 1))


def _variance(whole: _Whole) -> tuple[float, float, float]:
    """Its flops, its peak, and the bytes that it is allowed."""
    flops, _, passing = whole.traced(_square, "cpu")
    return flops, passing + whole.mpo_bytes, max(_VARIANCE_BYTES, 2 * whole.state_bytes)


def _sum(sizes: Sequence[int], power: int) -> float:
    """Over the tensors between these bonds: their elements for 2, and their products for 3."""
    return sum(a * b * ((a + b) / 2) ** (power - 2) for a, b in pairwise(sizes))


@lru_cache(maxsize=256)
def _trace(work: _Work, sample: _Sample, device: str) -> _Traced:
    kept = given = 0

    def run(shapes: str, usage: Usage) -> None:
        nonlocal kept, given
        nodes = sample.nodes(shapes)
        given = usage.bytes
        kept = sum(tensor.size for tensor in work(sample, nodes)) * sample.dtype.itemsize

    flops, peak = traced(run, device)
    return _Traced(flops, kept, max(peak - given - kept, 0))


@lru_cache(maxsize=256)
def _trace_update(sample: _Sample, batch: int, device: str) -> Cost:
    def run(shapes: str, _: Usage) -> None:
        nodes, dtype = sample.nodes(shapes), sample.dtype
        weights = [ones({"left": n}, dtype=real_dtype(dtype), device=shapes) for n in sample.sizes]
        legs = dict.fromkeys(("phys", "next.phys", "in", "next.in"), sample.phys)
        gates = ones({"n": batch, **legs}, dtype=dtype, device=shapes)
        Chain(nodes, weights, 0.0, tries_warm=False).update([0] * batch, gates, max(sample.sizes))

    return traced(run, device)


def _sweep(sample: _Sample, nodes: list[Tensor]) -> Sequence[Tensor]:
    mpo, widest = [sample.mpo_site(nodes[0].device)] * len(nodes), max(sample.sizes)
    if sample.boundary == "periodic":
        ring = RingSweeper(mpo, nodes, 0)
        ring.sweep(SweepStatistics(), widest)
        return ring.environments
    sweeper = OpenSweeper(mpo, nodes, 0.0)
    sweeper.sweep(SweepStatistics(), widest)
    kept = [environment.matrices for environment in sweeper.environments]
    return [*kept, kept[-1]]  # the last bond has none


def _measure(sample: _Sample, nodes: list[Tensor]) -> Sequence[Tensor]:
    count = len(nodes)
    if sample.boundary == "open":  # like an ancilla, a leg at each end stands for the other sites
        nodes[0] = nodes[0].rename({"left": "before"}).expand("left")
        nodes[-1] = nodes[-1].rename({"right": "after"}).expand("right")
    boundary = "infinite" if sample.boundary == "infinite" else "open"
    line = Line(Lattice("chain", [count], boundary), closed=sample.boundary != "open")
    found = environments_of(line, nodes)
    list(found.of_spans(Span(n, count - 1) for n in range(count - 1)))
    if found.weights is None:
        found.schmidt_values(0)
    if found.points is not None:
        correlation_length(found.points)
    return [*found.lefts, *(found.rights or found.lefts[-1:]), found.lefts[-1]]


def _square(sample: _Sample, nodes: list[Tensor]) -> Sequence[Tensor]:
    operator, legs = sample.mpo_site(nodes[0].device).whole, ("mpo", "again")
    end, size = sample.sizes[0] if sample.boundary == "periodic" else 1, sample.sizes[0]
    shape = {"end.ket": end, "end.bra": end, "ket": size, "bra": size}
    shape |= dict.fromkeys(legs, operator.dim("left"))
    environment = ones(shape, dtype=sample.dtype, device=operator.device)
    for node in nodes:
        environment = extended_by_power(environment, node, operator, legs)
    return []
