"""Exact density matrices of a finite PEPS, by the cheaper of two methods.

A lattice of few sites is contracted into its wave function, of size d^sites. A narrow lattice of
any length is swept site by site, with ket and bra together, at a cost of D^(2 × width).
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import prod
from typing import Any, NamedTuple

from numpy.typing import NDArray

from tnsp_gpu.networks import Cost, Snapshot
from tnsp_gpu.peps.environments.grid import unit_norm
from tnsp_gpu.peps.environments.request import Contracted, Request
from tnsp_gpu.peps.environments.sz_projection import counter_ranges, counting_kets, projected
from tnsp_gpu.peps.pess import PESS
from tnsp_gpu.peps.shape import StateShape, answer_bytes
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor, contract, contraction_cost, ones

_MAX_WAVE_FUNCTION = 2**36
_MODEST_BYTES = 2**26
_NOT_WORTH_PLANNING = 2**35  # bytes; finding an order of contraction would only delay the refusal

Groups = set[tuple[int, ...]]
Reduced = Iterator[tuple[tuple[int, ...], NDArray[Any]]]


class _Plan(NamedTuple):
    cost: Cost
    order: Sequence[int] | None
    """The sites in the order of the sweep, or None to form the wave function."""
    network_bytes: int | None = None
    """The limit under which the wave function is contracted."""


def why_unsupported(lattice: Lattice, request: Request) -> str | None:
    return "an infinite lattice cannot be contracted exactly" if lattice.is_infinite else None


def cost(shape: StateShape, request: Request) -> Cost:
    groups = _groups(shape.lattice, request)
    held = _held_bytes(shape, groups)
    flops, peak = _plan(shape, groups, request.memory - held).cost
    return Cost(flops, peak + held)


def contractions(
    state: NetworkState, request: Request, resume: Snapshot | None = None
) -> Iterator[Contracted]:
    lattice, shape = state.lattice, StateShape.of(state)
    groups = _groups(lattice, request)
    memory = request.memory - _held_bytes(shape, groups)
    _, order, limit = _plan(shape, groups, memory)
    kets = [tensor / tensor.norm() for tensor in state.tensors()]
    if order is None:
        found = dict(_from_wave_function(_wave_function(kets, limit, state.sector), groups))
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


def _plan(shape: StateShape, groups: Groups, memory: int) -> _Plan:
    lattice = shape.lattice
    by_rows = range(lattice.site_count)
    by_columns = sorted(by_rows, key=lambda site: lattice.position(site)[1])
    plans = [_Plan(_sweep_cost(shape, groups, order), order) for order in (by_rows, by_columns)]
    if lattice.site_count <= 64 and shape.phys_dim**lattice.site_count <= _MAX_WAVE_FUNCTION:
        plans.append(_wave_function_plan(shape, groups, memory))
    fitting = [plan for plan in plans if plan.cost.peak_bytes <= memory]
    if fitting:
        return min(fitting, key=lambda plan: plan.cost.flops)
    return min(plans, key=lambda plan: plan.cost.peak_bytes)


def _wave_function_plan(shape: StateShape, groups: Groups, memory: int) -> _Plan:
    lattice = shape.lattice
    operands = [
        {f"bond.{end.bond}": shape.bond_sizes[end.bond] for end in ends}
        | {f"phys.{site}": shape.phys_dim}
        for site, ends in enumerate(lattice.ends)
    ]
    size = shape.phys_dim**lattice.site_count
    # Each density matrix permutes the wave function, which takes as long as many operations.
    flops = len(groups) * size * 100 * shape.flops_per_product
    copies = 2 + (shape.is_complex or shape.sector is not None)
    reading = Cost(flops, copies * size * shape.itemsize)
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


def _wave_function(kets: list[Tensor], limit: int | None, sector: float | None) -> Tensor:
    psi = contract(*kets, memory_limit=limit)
    if sector is not None:
        psi = projected(psi, sector)
    return unit_norm(psi)


def _from_wave_function(psi: Tensor, groups: Groups) -> Reduced:
    for sites in groups:
        legs = [f"phys.{site}" for site in sites]
        others = [name for name in psi.names if name and name not in legs]
        ket = psi.permute(*legs, *others).contiguous()
        yield sites, contract(ket, ket.conj().rename({leg: leg + "*" for leg in legs})).numpy()
        del ket


def _sweep_cost(shape: StateShape, groups: Groups, order: Sequence[int]) -> Cost:
    d, reach = shape.phys_dim, _reach(groups, order)
    frontier, stored, largest, products = 1, 0, 0, 0
    carried: list[int] = []
    done: set[int] = set()
    counters = [1] * (len(order) + 1)
    if shape.sector is not None:
        counters = [len(each) for each in counter_ranges(len(order), d, shape.sector)]
    for place, site in enumerate(order):
        ends = shape.lattice.ends[site]
        closed = prod(shape.bond_sizes[end.bond] for end in ends if end.neighbour in done)
        opened = prod(shape.bond_sizes[end.bond] for end in ends if end.neighbour not in done)
        done.add(site)
        if shape.sector is not None:
            closed, opened = closed * counters[place], opened * counters[place + 1]
            stored += 2 * closed * opened * d  # the ket with its counters, and a bra
        before, frontier = frontier, frontier // closed**2 * opened**2
        half_way = before // closed * opened * d
        carried = [last for last in carried if last >= place] + [reach[site]]
        products += (2 + 2 * d * d * len(carried)) * half_way * (closed + opened)
        # A block with an open site takes in a ket, then a bra, and is then normalised.
        working = before + max(before + half_way, 2 * half_way + frontier, 2 * frontier)
        largest = max(largest, d * d * working + before + half_way)
        stored += frontier
        if stored.bit_length() > 100:
            break  # hopeless, and the numbers only get longer
    return Cost(products * shape.flops_per_product, (stored + largest) * shape.itemsize)


def _reach(groups: Groups, order: Sequence[int]) -> dict[int, int]:
    """For each site, the last place in the sweep at which it has a partner."""
    places = {site: place for place, site in enumerate(order)}
    reach = dict(places)
    for sites in groups:
        earliest = min(sites, key=places.__getitem__)
        reach[earliest] = max(reach[earliest], *(places[site] for site in sites))
    return reach


def _swept(kets: list[Tensor], groups: Groups, order: Sequence[int]) -> Reduced:
    """Everything after each site is stored. A site is left open and carried to its partners."""

    def bra(site: int, traced: bool) -> Tensor:
        names = kets[site].names[: -1 if traced else None]
        return kets[site].conj().rename({name: f"{name}*" for name in names})

    def absorbed(block: Tensor, site: int, traced: bool = True) -> Tensor:
        return unit_norm(contract(contract(block, kets[site]), bra(site, traced)))

    def closed(block: Tensor, sites: tuple[int, ...]) -> NDArray[Any]:
        return block.numpy([f"phys.{site}{star}" for star in ("", "*") for site in sites])

    before = ones((), dtype=kets[0].dtype, device=kets[0].device)
    after = [before]
    for site in reversed(order[1:]):
        after.append(absorbed(after[-1], site))
    after.reverse()

    pairs: dict[frozenset[int], list[tuple[int, ...]]] = defaultdict(list)
    for sites in groups:
        pairs[frozenset(sites)].append(sites)
    reach = _reach(groups, order)
    for place, site in enumerate(order):
        carried = absorbed(before, site, traced=False)
        yield (site,), closed(contract(carried, after[place]), (site,))
        before = carried.trace({f"phys.{site}": f"phys.{site}*"})
        for later in range(place + 1, reach[site] + 1):
            other = order[later]
            if wanted := pairs.get(frozenset((site, other))):
                rest = contract(after[later], bra(other, traced=False))
                block = contract(contract(carried, kets[other]), rest)
                yield from ((sites, closed(block, sites)) for sites in wanted)
                del rest
            if later < reach[site]:
                carried = absorbed(carried, other)
