"""Measuring a state of any ansatz, by whichever family of contractions suits it."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, Literal, NamedTuple, get_args

from tnsp_gpu.backend import DType, get_backend
from tnsp_gpu.backend.ranks import ALONE, Ranks
from tnsp_gpu.mps.forecast import cost, density_bytes
from tnsp_gpu.mps.measuring import measure as measure_line
from tnsp_gpu.mps.site_order import bond_sizes
from tnsp_gpu.mps.state import LineState
from tnsp_gpu.mps.support import KINDS
from tnsp_gpu.networks import Cost, Measurement, Snapshot, State, TooLargeError
from tnsp_gpu.networks.forecast import allowance
from tnsp_gpu.peps.environments.ctmrg import shape_with_symmetries
from tnsp_gpu.peps.environments.request import MeasuringSweep, Request
from tnsp_gpu.peps.measuring import (
    DEFAULT_SWEEPS,
    DEFAULT_TOLERANCE,
    MeasurementPlan,
    measurements,
    plan_measurement,
)
from tnsp_gpu.peps.sampling import budget
from tnsp_gpu.peps.sampling.monte_carlo import (
    DEFAULT_SAMPLES,
    MonteCarloPlan,
    SamplingSweep,
    monte_carlo,
    plan_monte_carlo,
)
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.spelling import choose

Records = Iterator[MeasuringSweep | SamplingSweep | Measurement]
Contraction = Literal["auto", "exact", "boundary_mps", "ctmrg", "monte_carlo", "local"]


class MeasureOptions(NamedTuple):
    """As `measure` takes them. A list of χ gives a measurement for each."""

    contraction: str
    chi: int | list[int] | None
    sweeps: int
    tolerance: float
    distance: int
    samples: int
    sector: float | None


class Measuring(NamedTuple):
    contraction: str
    chis: tuple[int, ...]
    cost: Cost
    """With the state."""
    records: Callable[[Any, Ranks, Snapshot | None], Records]
    """Takes the state first. Yields progress, and a measurement for each χ."""
    sweeps: int | None = None
    """If their number is known."""

    def of(self, state: State) -> Measurement:
        """The last measurement, with no checkpoints and on this rank alone."""
        [last] = deque(self.records(state, ALONE, None), maxlen=1)
        assert isinstance(last, Measurement)
        return last


def measure(
    state: State,
    model: Model,
    *,
    contraction: str = "auto",
    chi: int | None = None,
    sweeps: int = DEFAULT_SWEEPS,
    tolerance: float = DEFAULT_TOLERANCE,
    distance: int = 0,
    samples: int = DEFAULT_SAMPLES,
    sector: float | None = None,
    seed: int = 0,
    memory_limit: int | str | None = None,
) -> Measurement:
    """The energy and the density matrices of a state.

    `contraction` is "exact", "boundary_mps", "ctmrg", "monte_carlo", "local", or "auto" for the
    best that fits. `sweeps` and `tolerance` bound the iterations of "ctmrg" and "local". `samples`,
    `sector` and `seed` are for "monte_carlo". A `distance` adds correlations along a row.
    `memory_limit` bounds what is allocated.
    """
    state._require_spin(model)
    backend = get_backend(state.device)
    memory = allowance(backend, memory_limit)
    name = choose(contraction, get_args(Contraction), "contraction")
    options = MeasureOptions(name, chi, sweeps, tolerance, distance, samples, sector)
    if isinstance(state, NetworkState):
        shape = shape_with_symmetries(state)
        memory += shape.state_bytes
        resources = budget.Resources.of(backend, memory, ALONE)
        measuring = plan_peps(shape, model, options, state.device, memory, resources, (seed,))
    else:
        assert isinstance(state, LineState)
        subject = state.ansatz, state.lattice, state.bond_dim, state.dtype, state._line.by_columns
        memory += sum(node.size for node in state.nodes) * state.dtype.itemsize
        measuring = plan_line(*subject, model, options, state.device, memory)
    return measuring.of(state)


def plan_line(
    ansatz: str,
    lattice: Lattice,
    bond_dim: int,
    dtype: DType,
    by_columns: bool | None,
    model: Model,
    options: MeasureOptions,
    device: str,
    memory: int,
) -> Measuring:
    if options.contraction not in ("auto", "exact") or options.sector is not None:
        asked = "a sector" if options.sector is not None else f"contraction {options.contraction!r}"
        raise ValueError(
            f"{asked} does not suit a matrix product state, which is contracted exactly; "
            "leave it out, or use a PEPS"
        )
    lattice.line(options.distance)  # refuses a distance that the lattice lacks
    flops, peak = cost("measure", ansatz, lattice, model, bond_dim, dtype, device, by_columns)
    peak += line_bytes(ansatz, lattice, model, bond_dim, dtype)
    peak += density_bytes(options.distance, model)
    if peak > memory:
        raise TooLargeError("the measurement", peak, "Lower bond_dim, or allow more memory.")
    return Measuring("exact", (), Cost(flops, peak), partial(_of_line, model, options.distance))


def line_bytes(ansatz: str, lattice: Lattice, model: Model, bond_dim: int, dtype: DType) -> int:
    """Of the largest matrix product state with this bond dimension."""
    kind = KINDS[ansatz]
    site = model.dimension ** (len(kind._legs) - 2)
    sizes = bond_sizes(lattice.site_count, site, bond_dim, kind._closes(lattice))
    return int(sum(left * right for left, right in pairwise(sizes)) * site * dtype.itemsize)


def plan_peps(
    shape: StateShape,
    model: Model,
    options: MeasureOptions,
    device: str,
    memory: int,
    resources: budget.Resources,
    seed: tuple[int, ...],
) -> Measuring:
    """`memory` and `resources` have to hold the state too."""
    given = options.chi if isinstance(options.chi, list) else [options.chi]
    chis, held = tuple(chi for chi in given if chi is not None), shape.state_bytes
    try:
        if options.contraction != "monte_carlo" and options.sector is None:
            asked = options.distance, chis, options.sweeps, options.tolerance
            request = Request(tuple(model.pair_operators), *asked, max(memory - held, 0), device)
            if (found := _contracted(shape, options.contraction, request)) is not None:
                cost = Cost(found.cost.flops, found.cost.peak_bytes + held)
                records = partial(_contractions, model, found)
                return Measuring(found.contraction, found.request.chis, cost, records)
        elif options.contraction not in ("auto", "monte_carlo"):
            raise ValueError("only contraction 'monte_carlo' can choose a sector")
        plan = plan_monte_carlo(
            shape,
            model,
            resources._replace(memory=resources.memory - held),
            samples=options.samples,
            chis=chis,
            distance=options.distance,
            sector=options.sector,
            seed=seed,
        )
    except TooLargeError as error:
        raise TooLargeError(error.what, error.needed + held, error.advice) from None
    return Measuring(
        "monte_carlo",
        tuple(stage.chi for stage in plan.stages),
        Cost(plan.cost.flops, plan.cost.peak_bytes + held),
        partial(_samples, model, plan),
        plan.total_sweeps,
    )


def _contracted(shape: StateShape, contraction: str, request: Request) -> MeasurementPlan | None:
    """None if "auto" has to sample, because nothing else can honour the sector."""
    try:
        return plan_measurement(shape, contraction, request)
    except ValueError:
        can_sample = budget.why_unsupported(shape.ansatz, shape.lattice) is None
        if contraction == "auto" and shape.sector is not None and can_sample:
            return None
        raise


def _contractions(
    model: Model, plan: MeasurementPlan, state: NetworkState, _: Ranks, resume: Snapshot | None
) -> Records:
    return measurements(state, model, plan, resume)


def _samples(
    model: Model, plan: MonteCarloPlan, state: NetworkState, ranks: Ranks, resume: Snapshot | None
) -> Records:
    return monte_carlo(state.as_peps(), model, plan, ranks, resume)


def _of_line(
    model: Model, distance: int, state: LineState, _: Ranks, resume: Snapshot | None
) -> Records:
    yield measure_line(state, model, distance)
