"""Time evolution in which a bond's environment is the weights of the bonds around it.

Jiang, Weng and Xiang, PRL 101, 090603. The method is exact on a tree when nothing is truncated.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import isfinite
from typing import Any

from tnsp_gpu.networks import Cost
from tnsp_gpu.networks.state import require_bond_dim
from tnsp_gpu.peps.bond_layer import BondLayer, LoopLayer, SiteLayer, bond_layers_cost
from tnsp_gpu.peps.cost import StateShape
from tnsp_gpu.peps.layer import Layer, Stacked
from tnsp_gpu.peps.path_layer import PathLayer, path_layers_cost, updatable_paths
from tnsp_gpu.peps.pess import PESS
from tnsp_gpu.peps.stack import Stack, pack
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.peps.triangle_layer import triangle_layers, triangle_update_cost
from tnsp_gpu.physics import Model
from tnsp_gpu.physics.trotter import Schedule, bond_hamiltonians
from tnsp_gpu.tensor import Tensor, concatenate
from tnsp_gpu.tensor.dtypes import complex_dtype


@dataclass(frozen=True)
class Sweep:
    """The record of one sweep. It holds the state, so keep only those that you need."""

    step: float
    """The tau or dt of this sweep."""
    time: float
    """The time evolved since the start."""
    change: float
    """The largest change of a bond weight, or of an element of a site's local density matrix."""
    discarded: float
    """The largest share of the squared norm that a truncation dropped."""
    converged: bool
    """False while this step, or any before it, has not met the tolerance."""
    _stack: Stacked = field(repr=False)
    _log_scale: float = field(repr=False)

    @cached_property
    def state(self) -> NetworkState:
        return self._stack.unpack(self._log_scale)


def simple_update(
    state: NetworkState,
    model: Model,
    *,
    tau: float | Sequence[float] | None = None,
    dt: float | Sequence[float] | None = None,
    sweeps: int = 100,
    bond_dim: int | None = None,
    order: int = 2,
    tolerance: float | None = None,
) -> Iterator[Sweep]:
    """Evolve by exp(−tau H) or exp(−i dt H) in each sweep, and yield a record after it.

    Each value of `tau` or `dt` gets `sweeps` sweeps, or fewer if a sweep's `change` falls below
    `tolerance`. Bonds grow to `bond_dim`, by default the state's. A real state becomes complex
    of the same precision if the evolution needs that.
    """
    schedule = Schedule.of(tau, dt, sweeps, order, tolerance)
    bond_dim = state.bond_dim if bond_dim is None else bond_dim
    require_bond_dim(bond_dim)
    state.require_spin(model)
    if schedule.real_time or not model.is_real:
        state = state.astype(complex_dtype(state.dtype))
    stack, layers, log_scale = _prepared(state, model, max(bond_dim, state.bond_dim))
    return _evolve(stack, layers, schedule, bond_dim, state.log_scale + log_scale)


def update_cost(shape: StateShape, model: Model, order: int) -> Cost:
    """The flops of one sweep at `shape`, and the peak of a run. Refuses terms it cannot apply.

    The peak allows for keeping the last record, with its `state`, during the next sweep.
    """
    if shape.ansatz == PESS.ansatz:
        return triangle_update_cost(shape, model, order)
    costs = [bond_layers_cost(shape)]
    if 2 in model.pair_operators:
        costs.append(path_layers_cost(shape, updatable_paths(shape.lattice)))
    flops, peaks = zip(*costs, strict=True)
    return Cost(order * sum(flops), max(peaks) + shape.state_bytes)


def _prepared(
    state: NetworkState, model: Model, width: int
) -> tuple[Stacked, Sequence[Layer[Any]], float]:
    if isinstance(state, PESS):
        return triangle_layers(state, model, width)
    stack, log_scale = pack(state.as_peps(), width)
    lattice = state.lattice
    hamiltonians = bond_hamiltonians(lattice, model)
    layers: list[Layer[Stack]] = []
    for bonds in stack.slots.colours:
        first, second = lattice.bonds[bonds[0]].sites
        layers.append((LoopLayer if first == second else BondLayer)(stack, bonds, hamiltonians))
    if 2 in model.pair_operators:
        colours = updatable_paths(lattice)
        layers += [PathLayer(stack, paths, model.pair_operators[2]) for paths in colours]
    if lonely := [site for site, ends in enumerate(lattice.ends) if not ends]:
        layers.append(SiteLayer(stack, lonely, model.site_operator))
    return stack, layers, log_scale


def _evolve(
    stack: Stacked,
    layers: Sequence[Layer[Any]],
    schedule: Schedule,
    bond_dim: int,
    log_scale: float,
) -> Iterator[Sweep]:
    fingerprint = stack.fingerprint()
    elapsed, earlier_converged = 0.0, True
    for step in schedule.steps:
        splitting = schedule.splitting(len(layers), step)
        gates = {(number, z): layers[number].gates(z) for number, z in splitting}
        for sweep in range(1, schedule.sweeps + 1):
            norms, discarded = [], []
            for number, z in splitting:
                layer_gates, removed = gates[number, z]
                stack, divided, dropped = layers[number].apply(stack, layer_gates, bond_dim)
                norms.append(divided)
                discarded.append(dropped)
                log_scale += removed
            log_scale += concatenate(norms, "bond").log().sum()
            if not isfinite(log_scale):
                raise ArithmeticError("the evolution lost the state's norm; use a smaller step")
            stack = stack.narrowed(bond_dim)

            previous, fingerprint = fingerprint, stack.fingerprint()
            change = largest_change(previous, fingerprint)
            settled = schedule.tolerance is not None and change < schedule.tolerance
            converged = earlier_converged and (settled or schedule.tolerance is None)
            time = elapsed + sweep * step
            worst = concatenate(discarded, "bond").max()
            yield Sweep(step, time, change, worst, converged, stack, log_scale)
            if settled:
                break
        elapsed, earlier_converged = time, converged


def largest_change(before: Sequence[Tensor], after: Sequence[Tensor]) -> float:
    changes = [0.0]
    for old, new in zip(before, after, strict=True):
        if old.size:
            changes.append(abs(old - new.enlarge(dict(enumerate(old.shape)))).max())
    return max(changes)
