"""Exact density matrices of a finite PEPS, by the cheaper of two methods.

A lattice of few sites is contracted into its wave function, of size d^sites. A narrow lattice of
any length is swept site by site, with ket and bra together, at a cost of D^(2 × width).
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from tnsp_gpu.backend import DType
from tnsp_gpu.backend.tracing import Usage
from tnsp_gpu.networks import Cost, Snapshot
from tnsp_gpu.networks.forecast import traced
from tnsp_gpu.peps.environments.request import Contracted, Request
from tnsp_gpu.peps.environments.sz_projection import counter_ranges, counting_kets, projected
from tnsp_gpu.peps.pess import PESS
from tnsp_gpu.peps.shape import StateShape, answer_bytes
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor, contract, contraction_cost, normalise, ones

_MAX_WAVE_FUNCTION = 2**36
_SAMPLE_LENGTH, _MOST_LISTED = 32, 4096  # cells along an axis, and sites
_MODEST_BYTES = 2**26
_NOT_WORTH_PLANNING = 2**35  # bytes; finding an order of contraction would only delay the refusal

Groups = set[tuple[int, ...]]
Reduced = Iterator[tuple[tuple[int, ...], Tensor]]


class _Plan(NamedTuple):
    cost: Cost
    order: Sequence[int] | None
    """The sites in the order of the sweep, or None to form the wave function."""
    network_bytes: int | None = None
    """The limit under which the wave function is contracted."""


def why_unsupported(lattice: Lattice, request: Request) -> str | None:
    return "an infinite lattice cannot be contracted exactly" if lattice.is_infinite else None


def cost(shape: StateShape, request: Request) -> Cost:
    sample = shape.sample(_SAMPLE_LENGTH)
    is_plain = not request.distance and shape.sector is None and sample != shape
    if is_plain and shape.lattice.site_count > _MOST_LISTED:
        # Work and memory grow with the length. A sample that is also narrower is hopeless already.
        multiple = -(-shape.lattice.site_count // sample.lattice.site_count)
        flops, peak = cost(sample, request)
        return Cost(flops * multiple, peak * multiple)
    groups = _groups(shape.lattice, request)
    held = _held_bytes(shape, groups)
    flops, peak = _plan(shape, groups, request.memory - held, request.device).cost
    return Cost(flops, peak + held)


def contractions(
    state: NetworkState, request: Request, resume: Snapshot | None = None
) -> Iterator[Contracted]:
    lattice, shape = state.lattice, StateShape.of(state)
    groups = _groups(lattice, request)
    memory = request.memory - _held_bytes(shape, groups)
    _, order, limit = _plan(shape, groups, memory, request.device)
    kets = [normalise(tensor)[0] for tensor in state.tensors()]
    if order is None:
        found = dict(_from_wave_function(contract(*kets, memory_limit=limit), groups, state.sector))
    else:
        if state.sector is not None:
            kets = counting_kets(kets, order, state.sector)
        found = dict(_swept(kets, groups, order))
    yield Contracted(
        request.collect(
            lattice, state.phys_dim, lambda site: found[site,], lambda pair: found[pair.sites]
        )
    )


def _groups(lattice: Lattice, request: Request) -> Groups:
    pairs = {pair.sites for pair in request.pairs(lattice)}
    return {(site,) for site in range(lattice.site_count)} | pairs


def _held_bytes(shape: StateShape, groups: Groups) -> int:
    """The answer, and the normalised kets. Those of a PESS are merged first."""
    kets = (2 if shape.ansatz == PESS.ansatz else 1) * shape.state_bytes
    return kets + answer_bytes(len(groups), shape.phys_dim) + shape.object_bytes


def _plan(shape: StateShape, groups: Groups, memory: int, device: str) -> _Plan:
    lattice = shape.lattice
    by_rows = tuple(range(lattice.site_count))
    by_columns = tuple(sorted(by_rows, key=lambda site: lattice.position(site)[1]))
    orders = dict.fromkeys((by_rows, by_columns))
    plans = [_Plan(_sweep_cost(shape, groups, order, device), order) for order in orders]
    if lattice.site_count <= 64 and shape.phys_dim**lattice.site_count <= _MAX_WAVE_FUNCTION:
        plans.append(_wave_function_plan(shape, groups, memory, device))
    fitting = [plan for plan in plans if plan.cost.peak_bytes <= memory]
    if fitting:
        return min(fitting, key=lambda plan: plan.cost.flops)
    return min(plans, key=lambda plan: plan.cost.peak_bytes)


def _wave_function_plan(shape: StateShape, groups: Groups, memory: int, device: str) -> _Plan:
    lattice, sizes = shape.lattice, shape.bond_sizes
    operands = [
        {f"bond.{end.bond}": sizes[end.bond] for end in ends} | {f"phys.{site}": shape.phys_dim}
        for site, ends in enumerate(lattice.ends)
    ]
    size = shape.phys_dim**lattice.site_count
    # Each density matrix permutes the wave function, which takes as long as many operations.
    flops = len(groups) * size * 100 * shape.flops_per_product
    legs = {f"phys.{site}": shape.phys_dim for site in range(lattice.site_count)}

    def read(device: str, _: Usage) -> None:
        one = {max(groups, key=lambda sites: (len(sites), sites))}
        list(_from_wave_function(ones(legs, dtype=shape.dtype, device=device), one, shape.sector))

    reading = Cost(flops, traced(read, device).peak_bytes)
    if len(operands) == 1 or reading.peak_bytes > max(memory, _NOT_WORTH_PLANNING):
        return _Plan(reading, None, reading.peak_bytes)

    # Slicing often costs next to nothing, and then there is no reason to take more memory.
    whole = contraction_cost(operands, dtype=shape.dtype)
    limit = max(_MODEST_BYTES, 2 * reading.peak_bytes)
    while True:
        limit = max(min(limit, memory), reading.peak_bytes)
        network = contraction_cost(operands, dtype=shape.dtype, memory_limit=limit)
        if limit >= memory or (network.peak_bytes <= limit and network.flops < 1.1 * whole.flops):
            break
        limit *= 4
    peak = max(reading.peak_bytes, network.peak_bytes)
    return _Plan(Cost(reading.flops + network.flops, peak), None, limit)


def _from_wave_function(psi: Tensor, groups: Groups, sector: float | None) -> Reduced:
    if sector is not None:
        psi = projected(psi, sector)
    psi = normalise(psi)[0]
    for sites in groups:
        legs = [f"phys.{site}" for site in sites]
        others = [name for name in psi.names if name and name not in legs]
        ket = psi.permute(*legs, *others).contiguous()
        yield sites, contract(ket, ket.adjoint().rename({leg: leg + "*" for leg in legs}))
        del ket


def _sweep_cost(shape: StateShape, groups: Groups, order: Sequence[int], device: str) -> Cost:
    """The step past the hardest site is traced, and the others are scaled from their sizes."""
    d, sizes, reach = shape.phys_dim, shape.bond_sizes, _reach(groups, order)
    counters = [1] * (len(order) + 1)
    if shape.sector is not None:
        counters = [len(each) for each in counter_ranges(len(order), d, shape.sector)]
    steps: Counter[_Step] = Counter()  # with how many open sites take each
    frontier, stored = 1, 0
    carried: list[int] = []
    done: set[int] = set()
    for n, site in enumerate(order):
        closed, opened = counters[n : n + 2]
        for end in shape.lattice.ends[site]:
            if end.neighbour in done:
                closed *= sizes[end.bond]
            else:
                opened *= sizes[end.bond]
        done.add(site)
        carried = [last for last in carried if last >= n]
        step = _Step(frontier // closed, closed, opened, max(carried, default=n) > n)
        carried.append(reach[n])
        steps[step] += len(carried)
        frontier = step.bypassing * opened
        stored += frontier**2
        if shape.sector is not None:
            stored += closed * opened * d  # the ket with its counters
        if stored.bit_length() > 100:
            break  # hopeless, and the numbers only get longer
    hardest = max(steps, key=lambda step: step.elements(d))
    flops, peak = _traced_step(hardest, d, shape.dtype, device)
    work = sum(count * step.work for step, count in steps.items())
    return Cost(flops * work // (2 * hardest.work), peak + stored * shape.itemsize)


class _Step(NamedTuple):
    """The bonds that a sweep has cut, fused: those that avoid a site, end at it and start at it."""

    bypassing: int
    closed: int
    opened: int
    is_crossed: bool
    """Whether an open site is carried past this one."""

    @property
    def work(self) -> int:
        return self.bypassing**2 * self.closed * self.opened * (self.closed + self.opened)

    def elements(self, phys_dim: int) -> int:
        """About those of the environment before, between and after the ket and the bra."""
        between = self.closed * self.opened * phys_dim * (1 + self.is_crossed)
        return self.bypassing**2 * (self.closed**2 + between + self.opened**2)


@lru_cache(maxsize=64)
def _traced_step(step: _Step, phys_dim: int, dtype: DType, device: str) -> Cost:
    """A sweep over three sites: one for all before the site, itself, and one for all after it."""
    a, b, c = {"a": step.bypassing}, {"b": step.closed}, {"c": step.opened}
    groups: Groups = {(0, 1), (1, 2), (0, 1 + step.is_crossed)}

    def work(device: str, _: Usage) -> None:
        legs = (bonds | {f"phys.{n}": phys_dim} for n, bonds in enumerate((a | b, b | c, a | c)))
        list(_swept([ones(sizes, dtype=dtype, device=device) for sizes in legs], groups, range(3)))

    flops, peak = traced(work, device)
    stored = step.bypassing**2 * (step.closed**2 + step.opened**2) * dtype.itemsize
    return Cost(flops, peak - stored)


def _reach(groups: Groups, order: Sequence[int]) -> list[int]:
    """For each step of the sweep, the last step whose site is a partner of its own."""
    steps, reach = {site: n for n, site in enumerate(order)}, list(range(len(order)))
    for sites in groups:
        first, last = sorted((steps[sites[0]], steps[sites[-1]]))
        reach[first] = max(reach[first], last)
    return reach


def _swept(kets: list[Tensor], groups: Groups, order: Sequence[int]) -> Reduced:
    """Everything after each site is stored. A site is left open and carried to its partners."""

    def bra(site: int, is_traced: bool) -> Tensor:
        names = kets[site].names[: -1 if is_traced else None]
        return kets[site].adjoint().rename({name: f"{name}*" for name in names})

    def absorbed(environment: Tensor, site: int, is_traced: bool = True) -> Tensor:
        return normalise(contract(contract(environment, kets[site]), bra(site, is_traced)))[0]

    def closed(matrix: Tensor, sites: tuple[int, ...]) -> Tensor:
        return matrix.permute([f"phys.{site}{star}" for star in ("", "*") for site in sites])

    before = ones((), dtype=kets[0].dtype, device=kets[0].device)
    after = [before]
    for site in reversed(order[1:]):
        after.append(absorbed(after[-1], site))
    after.reverse()

    pairs: dict[frozenset[int], list[tuple[int, ...]]] = defaultdict(list)
    for sites in groups:
        pairs[frozenset(sites)].append(sites)
    reach = _reach(groups, order)
    for step, site in enumerate(order):
        carried = absorbed(before, site, is_traced=False)
        yield (site,), closed(contract(carried, after[step]), (site,))
        before = carried.trace({f"phys.{site}": f"phys.{site}*"})
        for later in range(step + 1, reach[step] + 1):
            other = order[later]
            if wanted := pairs.get(frozenset((site, other))):
                rest = contract(after[later], bra(other, is_traced=False))
                matrix = contract(contract(carried, kets[other]), rest)
                yield from ((sites, closed(matrix, sites)) for sites in wanted)
                del rest
            if later < reach[step]:
                carried = absorbed(carried, other)
