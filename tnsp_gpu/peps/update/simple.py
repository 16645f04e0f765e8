"""Time evolution in which a bond's environment is the weights of the bonds around it.

Jiang, Weng and Xiang, PRL 101, 090603. The method is exact on a tree when nothing is truncated.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from math import isfinite, nan
from typing import Any, NamedTuple

import numpy as np

from tnsp_gpu.backend import NonFiniteError
from tnsp_gpu.networks import Snapshot
from tnsp_gpu.networks.schedule import Position, follow
from tnsp_gpu.networks.state import require_bond_dim
from tnsp_gpu.peps.pess import PESS
from tnsp_gpu.peps.state import PEPS, NetworkState
from tnsp_gpu.peps.update.bond_layer import BondLayer, SiteLayer
from tnsp_gpu.peps.update.layer import Hamiltonian, Layer
from tnsp_gpu.peps.update.overlapping_layer import OverlappingLayer
from tnsp_gpu.peps.update.path_layer import PathLayer, updatable_paths
from tnsp_gpu.peps.update.stack import Stack, Stacked
from tnsp_gpu.peps.update.triangle_layer import triangle_layers
from tnsp_gpu.peps.update.triangle_stack import TriangleStack
from tnsp_gpu.physics import Model
from tnsp_gpu.physics.trotter import Schedule
from tnsp_gpu.tensor import Tensor, concatenate, resized
from tnsp_gpu.tensor.dtypes import complex_dtype

STACKS: dict[str, type[Stacked]] = {PEPS.ansatz: Stack, PESS.ansatz: TriangleStack}


class _ResumePoint(NamedTuple):
    """Where the next sweep starts."""

    log_scale: float
    sector: float | None
    position: Position = Position()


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
    _resume_point: _ResumePoint = field(repr=False)

    @cached_property
    def state(self) -> NetworkState:
        return replace(
            self._stack.unpack(self._resume_point.log_scale), sector=self._resume_point.sector
        )

    def snapshot(self) -> Snapshot:
        """What `simple_update` takes as `resume`, to go on after this sweep."""
        record = [self.step, self.time, self.change, self.discarded, self.converged]
        log_scale, sector, position = self._resume_point
        stored = {"log_scale": log_scale, "sector": sector, **position._asdict()}
        values = {"record": record, "place": stored}
        return Snapshot(values, {"stack": self._stack.tensors()})


def restored_sweep(state: NetworkState, snapshot: Snapshot) -> Sweep:
    """The record that gave `snapshot`, in an evolution that started from `state`."""
    tensors = [tensor.to(state.device) for tensor in snapshot.tensors["stack"]]
    stack = STACKS[state.ansatz].of(state.lattice, tensors)
    step, time, change, discarded, converged = snapshot.values["record"]
    stored = snapshot.values["place"]
    start = _ResumePoint(stored["log_scale"], stored["sector"], Position.of(stored))
    return Sweep(step, time, change, discarded, converged, stack, start)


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
    resume: Snapshot | None = None,
) -> Iterator[Sweep]:
    """Evolve by exp(−tau H) or exp(−i dt H) in each sweep, and yield a record after it.

    Each value of `tau` or `dt` gets `sweeps` sweeps, or fewer if a sweep's `change` falls below
    `tolerance`. Bonds grow to `bond_dim`, by default the state's. A real state becomes complex
    of the same precision if the evolution needs that. With the same arguments and a record's
    `snapshot()` as `resume`, it yields the records that followed that one.
    """
    schedule = Schedule.of(tau, dt, sweeps, order, tolerance)
    bond_dim = state.bond_dim if bond_dim is None else bond_dim
    require_bond_dim(bond_dim)
    state._require_spin(model)
    require_conserved(state.sector, model)
    if resume is not None:
        last = restored_sweep(state, resume)
        stack, start = last._stack, last._resume_point
    else:
        if schedule.real_time or not model.is_real:
            state = state.astype(complex_dtype(state.dtype))
        stack, log_scale = STACKS[state.ansatz].pack(state, max(bond_dim, state.bond_dim))
        start = _ResumePoint(state.log_scale + log_scale, state.sector)
    layers = layers_of(stack, model.pair_operators)
    return _evolve(stack, layers, Hamiltonian(state.lattice, model), schedule, bond_dim, start)


def require_conserved(sector: float | None, model: Model) -> None:
    """Gates that conserve Sz commute with the projection, so they can act on the tensors."""
    if sector is not None and not model.conserves_sz:
        raise ValueError(
            "the state is projected on one total Sz, which this model does not conserve, "
            "so the simple update cannot evolve it; start from a state without a sector"
        )


def layers_of(stack: Stacked, ranges: Collection[int]) -> Sequence[Layer[Any]]:
    """Those of the bonds, and of the second neighbours if 2 is among the `ranges`."""
    if isinstance(stack, TriangleStack):
        if 2 in ranges:
            raise ValueError(
                "the simple update of a PESS cannot apply second-neighbour terms "
                '(J2, or range = 2); use ansatz = "peps"'
            )
        return triangle_layers(stack)
    assert isinstance(stack, Stack)
    lattice = stack.lattice
    layers: list[Layer[Stack]] = []
    for bonds in stack.slots.colours:
        first, second = lattice.bonds[bonds[0]].sites
        along = partial(BondLayer, stack, bonds)
        layers.append(OverlappingLayer(along) if first == second else along())
    for paths in updatable_paths(lattice) if 2 in ranges else ():
        across = partial(PathLayer, stack, paths)
        layers.append(OverlappingLayer(across) if paths[0].overlaps else across())
    if lonely := [site for site, ends in enumerate(lattice.ends) if not ends]:
        layers.append(SiteLayer(stack, lonely))
    return layers


def _evolve(
    stack: Stacked,
    layers: Sequence[Layer[Any]],
    hamiltonian: Hamiltonian,
    schedule: Schedule,
    bond_dim: int,
    start: _ResumePoint,
) -> Iterator[Sweep]:
    fingerprint, log_scale, discarded = stack.fingerprint(), start.log_scale, 0.0

    @lru_cache(maxsize=1)
    def gates_of(step: float) -> list[tuple[Layer[Any], Tensor, float]]:
        gates_of.cache_clear()  # frees those of the last step first
        splitting = schedule.splitting(len(layers), step)
        gates = {(n, z): layers[n].gates(hamiltonian, z) for n, z in dict.fromkeys(splitting)}
        return [(layers[number], *gates[number, z]) for number, z in splitting]

    def sweep(step: float) -> float:
        nonlocal stack, fingerprint, log_scale, discarded
        norms, dropped, sequence = [], [], gates_of(step)
        # A long step can take every amplitude of a gate's image below the smallest float.
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            try:
                for layer, gates, removed in sequence:
                    stack, divided, cut_off = layer.apply(stack, gates, bond_dim)
                    norms.append(divided)
                    dropped.append(cut_off)
                    log_scale += removed
                log_scale += concatenate(norms, "bond").log().sum()
            except NonFiniteError:
                log_scale = nan
        if not isfinite(log_scale):
            raise ArithmeticError("the evolution lost the state's norm; use a smaller step")
        stack = stack.narrowed(bond_dim)
        worst = concatenate(dropped, "bond").max() ** 2
        discarded = worst / (1 + worst)
        previous, fingerprint = fingerprint, stack.fingerprint()
        return _largest_change(previous, fingerprint)

    for step, time, change, converged, position in follow(schedule, start.position, sweep):
        reached = _ResumePoint(log_scale, start.sector, position)
        yield Sweep(step, time, change, discarded, converged, stack, reached)


def _largest_change(before: Sequence[Tensor], after: Sequence[Tensor]) -> float:
    changes = [0.0]
    for old, new in zip(before, after, strict=True):
        if old.shape != new.shape:  # the weights, in the sweep that narrows the stack
            new = resized(new, {"k": old.dim("k")})
        if old.size:
            changes.append(abs(old - new).max())
    return max(changes)
