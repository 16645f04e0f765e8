"""Measuring a state by sampling it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.networks import Cost, Measurement, Snapshot
from tnsp_gpu.peps.gauge import balancing_cost
from tnsp_gpu.peps.sampling import budget
from tnsp_gpu.peps.sampling.amplitudes import amplitude_tables
from tnsp_gpu.peps.sampling.cautions import amplitude_cautions, mixing_cautions
from tnsp_gpu.peps.sampling.chains import (
    TRUSTED_MISMATCH,
    Chains,
    Moved,
    SamplingError,
    require_amplitudes,
    require_movement,
)
from tnsp_gpu.peps.sampling.estimators import Estimators, sampled_pairs
from tnsp_gpu.peps.sampling.single_layer import SingleLayer
from tnsp_gpu.peps.sampling.start import check_sector, prepared
from tnsp_gpu.peps.sampling.statistics import GROUPS, RunningSums, grouped, mean_and_error, unit_of
from tnsp_gpu.peps.shape import HOST_ITEMSIZE, StateShape
from tnsp_gpu.peps.state import PEPS
from tnsp_gpu.physics import DensityMatrices, Lattice, Model
from tnsp_gpu.physics.observables import normalised
from tnsp_gpu.tensor import Tensor
from tnsp_gpu.units import require_count

DEFAULT_SAMPLES = 8192
TRUSTED_ACTIVITY = 0.9
"""If fewer of the chains move, rare configurations matter that the samples may have missed."""

_CHI_FACTOR, _LEAST_CHI = 3, 16
_MOST_CHAINS = 4096
_REMEDY = 'Measure it with contraction = "exact" or "boundary_mps"'


@dataclass(frozen=True, kw_only=True)
class SampledMeasurement(Measurement):
    sector: float | None
    """The total Sz that the chains kept, if any. The values are those of the projected state."""
    samples: int
    chains: int
    stuck_chains: int
    """Those that never moved while warming up. They are left out of all averages."""
    acceptance: float
    """The share of the visits to a bond that changed its spins."""
    autocorrelation_time: float
    """Of the energy, in sweeps. The error bars allow for it."""
    amplitude_error: float
    """The mean relative difference between an amplitude contracted by rows and by columns."""
    _groups: list[tuple[int, DensityMatrices]] = field(repr=False)

    def expectation_error(self, operator: str | ArrayLike) -> list[float]:
        """The statistical error of each value of `expectation`."""
        return self._errors([group.expectation(operator) for _, group in self._groups])

    def correlation_error(self, first: str | ArrayLike, second: str | ArrayLike) -> list[float]:
        """The statistical error of each value of `correlation`."""
        return self._errors([group.correlation(first, second) for _, group in self._groups])

    def _errors(self, means: list[list[float]]) -> list[float]:
        counts = np.array([count for count, _ in self._groups])
        errors: list[float] = mean_and_error(np.transpose(means) * counts, counts)[1].tolist()
        return errors


class MonteCarloPlan(NamedTuple):
    stages: tuple[budget.SamplingPlan, ...]
    """One for each χ."""
    warm_up: int
    sweeps: int
    """Each gives one sample for every chain."""
    distance: int
    sector: float | None
    seed: tuple[int, ...]
    cost: Cost

    @property
    def total_sweeps(self) -> int:
        return self.warm_up + self.sweeps * len(self.stages)


@dataclass(frozen=True)
class SamplingSweep:
    """Progress, and all that is needed to go on."""

    sweep: int
    chi: int
    energy_per_site: float | None
    """So far; None while the chains warm up."""
    _sector: float | None
    _spins: NDArray[np.int8]
    _active: NDArray[np.bool_]
    _sums: RunningSums

    def snapshot(self) -> Snapshot:
        arrays = {"chains": (self._spins.astype(np.int32), self._active), "tally": self._sums}
        tensors = {name: [Tensor(array) for array in group] for name, group in arrays.items()}
        return Snapshot({"sweep": self.sweep, "sector": self._sector}, tensors)


def plan_monte_carlo(
    shape: StateShape,
    model: Model,
    resources: budget.Resources,
    *,
    samples: int,
    chis: tuple[int, ...],
    distance: int,
    sector: float | None,
    seed: tuple[int, ...],
) -> MonteCarloPlan:
    """Many short chains fill a device, and few long ones waste less on warming up."""
    budget.require_samplable(shape.ansatz, shape.lattice)
    check_sector(sector, shape.sector, shape.lattice, model)
    for name, value, least in (
        ("samples", samples, 1),
        ("distance", distance, 0),
        ("seed", seed[0], 0),
    ):
        require_count(name, value, least)
    for chi in chis:
        require_count("chi", chi)
    wanted = min(samples // 16, max(256, samples // 64), _MOST_CHAINS)
    chains = max(wanted // GROUPS, 1) * GROUPS
    pairs = len(sampled_pairs(shape.lattice, model, distance))
    elements = pairs * shape.phys_dim**4  # of the density matrices, on the host
    extra = budget.ExtraMemory(
        throughout=(4 + resources.workers) * GROUPS * elements * HOST_ITEMSIZE,
        per_chain=elements * shape.in_double_precision().itemsize,
    )
    advice = "Lower chi or bond_dim, or allow more memory."
    stages = tuple(
        budget.plan_sampling(shape, chi, chains, pairs, resources, extra, advice)
        for chi in chis or (budget.default_chi(shape, _CHI_FACTOR, _LEAST_CHI),)
    )
    warm_up, sweeps = budget.warm_up_sweeps(shape.lattice), max(-(-samples // chains), 2)
    flops = chains * (
        warm_up * stages[0].cost.flops // 2 + sweeps * sum(s.cost.flops for s in stages)
    )
    peak = max(
        balancing_cost(shape, resources.device).peak_bytes,
        *(stage.cost.peak_bytes for stage in stages),
    )
    return MonteCarloPlan(stages, warm_up, sweeps, distance, sector, seed, Cost(flops, peak))


def monte_carlo(
    state: PEPS, model: Model, plan: MonteCarloPlan, ranks: Ranks, resume: Snapshot | None = None
) -> Iterator[SamplingSweep | SampledMeasurement]:
    """A record for each sweep, and a measurement for each χ. The chains go on from χ to χ."""
    state, probabilities = prepared(
        state, model, plan.sector if resume is None else resume.values["sector"]
    )
    lattice, sector, count = state.lattice, state.sector, plan.stages[0].chains
    estimators = Estimators(lattice, model, plan.distance, sector is not None)
    empty = sums = RunningSums.empty(count, len(estimators.pairs), state.phys_dim)
    if resume is None:
        done, active = 0, np.zeros(count, bool)
        spins = Chains(count, count, 1, sector, plan.seed, ranks).start(probabilities)
    else:
        spins, active = (tensor.numpy() for tensor in resume.tensors["chains"])
        done, sums = (
            resume.values["sweep"],
            RunningSums(*(t.numpy() for t in resume.tensors["tally"])),
        )

    for number, stage in enumerate(plan.stages):
        first = plan.warm_up + number * plan.sweeps
        if done > first + plan.sweeps:
            continue
        layer = SingleLayer(lattice, state.nodes, stage.chi, stage.dtype)
        chains = Chains(
            count, stage.batch_size, stage.workers, sector, plan.seed, ranks, not sector
        )
        for sweep in range(done + 1, first + plan.sweeps + 1):
            energy = None
            if sweep <= plan.warm_up:
                spins, changes = chains.advanced(layer, spins, sweep)
                active = active | (changes > 0)
            else:
                half = int(sweep - first > plan.sweeps // 2)
                spins, added = _sampled(chains, layer, estimators, spins, active, sweep, half)
                if sweep == first + 1:
                    require_amplitudes(added.mismatch, sector, stage.chi)
                    require_movement(active, _REMEDY)
                sums = sums.plus(added)
                energy = sums.energies.sum() / max(sums.samples, 1) / lattice.site_count
            yield SamplingSweep(sweep, stage.chi, energy, sector, spins, active, sums)
        require_movement(sums.changes, _REMEDY)
        yield _measurement(lattice, model, plan, stage.chi, sector, active, sums)
        done, sums = first + plan.sweeps, empty


def _sampled(
    chains: Chains,
    layer: SingleLayer,
    estimators: Estimators,
    spins: NDArray[np.int8],
    active: NDArray[np.bool_],
    sweep: int,
    half: int,
) -> tuple[NDArray[np.int8], RunningSums]:
    added = RunningSums.empty(chains.count, len(estimators.pairs), estimators.phys_dim)
    adding = Lock()

    def visit(moved: Moved) -> NDArray[np.int8]:
        tables, mismatch, _ = amplitude_tables(
            moved.batch, estimators.pairs, derivatives=False, left=moved.left
        )
        energies = estimators.energies(tables, moved.spins).real
        counted = active[moved.chains] & np.isfinite(energies)
        energies = np.where(counted, energies, 0)
        added.counts[half, moved.chains] = counted
        added.energies[half, moved.chains] = energies
        added.squares[moved.chains] = (energies / estimators.unit) ** 2
        added.changes[moved.chains] = moved.changes * active[moved.chains]
        noise = estimators.are_noise(tables, moved.spins, layer.rounding)
        added.mismatch[moved.chains] = np.maximum(mismatch, noise)
        matrices = grouped(estimators.density_matrices(tables, moved.spins), moved.chains, counted)
        with adding:
            added.matrices[...] += matrices
        return moved.spins

    found = chains.swept(layer, spins, sweep, visit)
    return chains.of_all(found), RunningSums(*map(chains.ranks.sum, added))


def _measurement(
    lattice: Lattice,
    model: Model,
    plan: MonteCarloPlan,
    chi: int,
    sector: float | None,
    active: NDArray[np.bool_],
    sums: RunningSums,
) -> SampledMeasurement:
    counts = sums.group_counts
    if np.count_nonzero(counts) < 2:
        raise SamplingError(f"too few chains moved to give an error bar. {_REMEDY}")
    energy, error = sums.energy()
    expected = int(active.sum()) * plan.sweeps
    amplitude_error = float(sums.mismatch[active].sum()) / expected
    acceptance = float(sums.changes.sum()) / (expected * len(lattice.bonds))
    stuck = 0 if active.mean() > TRUSTED_ACTIVITY else int((~active).sum())
    correlation_time = sums.autocorrelation_time(unit_of(model))
    is_sound = not stuck and amplitude_error < TRUSTED_MISMATCH and not sums.drifts()
    return SampledMeasurement(
        contraction="monte_carlo",
        chi=chi,
        energy_per_site=energy / lattice.site_count,
        energy=energy,
        energy_error=error / lattice.site_count,
        is_estimate=False,
        converged=bool(is_sound),
        correlation_length=None,
        density_matrices=_density_matrices(sums.matrices.sum(1), lattice, model),
        cautions=(
            *mixing_cautions(
                sums, stuck, acceptance, correlation_time, len(lattice.bonds), plan.warm_up
            ),
            *amplitude_cautions(amplitude_error, chi),
        ),
        sector=sector,
        samples=sums.samples,
        chains=len(active),
        stuck_chains=int((~active).sum()),
        acceptance=acceptance,
        autocorrelation_time=correlation_time,
        amplitude_error=amplitude_error,
        _groups=[
            (count, replace(_density_matrices(sums.matrices[:, group], lattice, model), pairs={}))
            for group, count in enumerate(counts)
            if count
        ],
    )


def _density_matrices(sums: NDArray[Any], lattice: Lattice, model: Model) -> DensityMatrices:
    """From those of `sampled_pairs`. A site's is the mean of what its bonds say."""
    d, bonds = model.dimension, len(lattice.bonds)
    coupled = len(sampled_pairs(lattice, model, 0))
    of_bonds, of_diagonals, line = np.split(normalised(sums, d * d), [bonds, coupled])
    sites = np.zeros((lattice.site_count, d, d), complex)
    split = of_bonds.reshape(-1, d, d, d, d)
    np.add.at(sites, [bond.first for bond in lattice.bonds], np.einsum("nabcb->nac", split))
    np.add.at(sites, [bond.second for bond in lattice.bonds], np.einsum("nabad->nbd", split))
    pairs = {distance: (of_bonds, of_diagonals)[distance - 1] for distance in model.pair_operators}
    return DensityMatrices(normalised(sites, d), pairs, line)
