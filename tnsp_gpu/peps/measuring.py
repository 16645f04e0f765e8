"""Measuring a state: choosing a method of contraction, and reading off its results."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from tnsp_gpu.networks import Cost, Measurement, Snapshot, TooLargeError
from tnsp_gpu.peps.environments import belief_propagation, boundary, ctmrg, exact
from tnsp_gpu.peps.environments.cautions import UNPHYSICAL, contraction_cautions
from tnsp_gpu.peps.environments.request import MeasuringSweep, Method, Request
from tnsp_gpu.peps.gauge import balanced, balancing_cost, is_skewed
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Model
from tnsp_gpu.spelling import choose

METHODS: dict[str, Method] = {
    "exact": exact,
    "boundary_mps": boundary,
    "ctmrg": ctmrg,
    "local": belief_propagation,
}
"""From the most reliable to the least, which is the order in which "auto" tries them."""
WITH_CHI = ("boundary_mps", "ctmrg")
DEFAULT_SWEEPS = 300
DEFAULT_TOLERANCE = 1e-8

_AFFORDABLE_FLOPS = 5e11  # "auto" contracts exactly up to here, or further if nothing else suits
_PATIENT_FLOPS = 5e13
_BALANCED_IF_SKEWED = ("exact", "boundary_mps")  # the others always balance the bonds
_ROUNDING = 1e-7  # how far below 0 an eigenvalue of an exact density matrix may lie


class MeasurementPlan(NamedTuple):
    contraction: str
    request: Request
    cost: Cost


def measurements(
    state: NetworkState, model: Model, plan: MeasurementPlan, resume: Snapshot | None = None
) -> Iterator[MeasuringSweep | Measurement]:
    """Records of progress, with a measurement after each value of χ.

    With a record's `snapshot()` as `resume`, it yields what followed that record.
    """
    lattice = state.lattice
    state = state.astype(StateShape.of(state).in_double_precision().dtype)
    choice = [plan.contraction, *plan.request.chis]
    if resume is not None and resume.values["choice"] != choice:
        resume = None  # with other memory, "auto" or the default χ has come out differently
    if resume is not None:
        resume = resume.to(state.device)
    elif plan.contraction in _BALANCED_IF_SKEWED and is_skewed(state):
        state = balanced(state)
    records = METHODS[plan.contraction].contractions(state, plan.request, resume)
    del resume
    for record in records:
        if isinstance(record, MeasuringSweep):
            yield record._replace(snapshot=partial(_labelled, record.snapshot, choice))
            continue
        negativity = record.density_matrices.negativity()
        if plan.contraction == "exact" and negativity > _ROUNDING:
            raise ArithmeticError(
                "rounding has spoilt the exact contraction: a density matrix has the eigenvalue "
                f"{-negativity:.1e}. The state's amplitudes cancel to many digits"
            )
        energy = record.density_matrices.energy(model)
        yield Measurement(
            contraction=plan.contraction,
            chi=record.chi,
            energy_per_site=energy / lattice.site_count,
            energy=None if lattice.is_infinite else energy,
            is_estimate=plan.contraction == "local",
            converged=record.converged and negativity < UNPHYSICAL,
            correlation_length=record.correlation_length,
            correlation_length_columns=record.correlation_length_columns,
            density_matrices=record.density_matrices,
            cautions=tuple(contraction_cautions(state, plan.contraction, plan.request, record)),
        )


def _labelled(snapshot: Callable[[], Snapshot], choice: list[object]) -> Snapshot:
    values, tensors = snapshot()
    return Snapshot({**values, "choice": choice}, tensors)


def plan_measurement(shape: StateShape, contraction: str, request: Request) -> MeasurementPlan:
    """Check the request, and settle the method and χ. `request.chis` may be empty."""
    contraction = choose(contraction, ("auto", *METHODS), "contraction")
    if min(request.chis, default=1) < 1 or request.sweeps < 1 or request.distance < 0:
        raise ValueError("chi and sweeps must be at least 1, and distance at least 0")
    if not request.tolerance > 0:
        raise ValueError(f"tolerance must be above 0, not {request.tolerance}")
    request.pairs(shape.lattice)  # refuses ranges and distances that the lattice lacks
    suitable = _suitable(shape, contraction, request)

    double = shape.in_double_precision()
    # Copies of the state: one with balanced bonds, and perhaps one in double precision.
    converted = (1 + (shape.dtype != double.dtype)) * double.state_bytes
    request = replace(request, memory=max(request.memory - converted, 0))
    balancing_bytes = balancing_cost(double).peak_bytes
    plans = [_planned(double, name, request, balancing_bytes) for name in suitable]
    if contraction == "auto":
        plans = _worth_trying(plans, request)
    fitting = [plan for plan in plans if plan.cost.peak_bytes <= request.memory]
    if contraction == "auto" and shape.sector is not None:
        fitting = [plan for plan in fitting if plan.cost.flops <= _AFFORDABLE_FLOPS]
        if not fitting:
            raise ValueError(
                "the state is projected on one total Sz, and is too large to "
                "contract exactly in reasonable time and memory; use contraction 'monte_carlo'"
            )
    if not fitting:
        smallest = min(plans, key=lambda p: (p.contraction not in WITH_CHI, p.cost.peak_bytes))
        raise TooLargeError(
            _described(smallest),
            smallest.cost.peak_bytes + converted,
            _advice(double, smallest),
        )
    contraction, request, (flops, peak) = fitting[0]
    # A state may turn out smaller than planned. Its method must not then spend the difference.
    return MeasurementPlan(
        contraction, replace(request, memory=peak), Cost(flops, peak + converted)
    )


def _worth_trying(plans: list[MeasurementPlan], request: Request) -> list[MeasurementPlan]:
    """What "auto" chooses among, best first."""
    by_name = {plan.contraction: plan for plan in plans}
    controlled = [name for name in WITH_CHI if name in by_name]
    if controlled:
        # An estimate is no substitute where a method with a χ only lacks memory.
        by_name.pop("local", None)
    if "exact" in by_name:
        others = [name for name in by_name if name != "exact"]
        has_choice = any(by_name[name].cost.peak_bytes <= request.memory for name in others)
        patience = _AFFORDABLE_FLOPS if controlled else _PATIENT_FLOPS
        wants_convergence = controlled and len(request.chis) > 1
        if wants_convergence or (has_choice and by_name["exact"].cost.flops > patience):
            del by_name["exact"]
    return list(by_name.values())


def why_unsupported(shape: StateShape, contraction: str, request: Request) -> str | None:
    """Why a method cannot answer this request, if it cannot."""
    if shape.sector is not None and contraction != "exact":
        return "it cannot project the state on its total Sz"
    return METHODS[contraction].why_unsupported(shape.lattice, request)


def _suitable(shape: StateShape, contraction: str, request: Request) -> list[str]:
    lattice = shape.lattice
    reasons = {name: why_unsupported(shape, name, request) for name in METHODS}
    suitable = [name for name, reason in reasons.items() if reason is None]
    if contraction == "auto":
        if not suitable:
            raise ValueError(
                f"no contraction suits {lattice}: {'; '.join(map(str, reasons.values()))}"
            )
        return suitable
    if contraction not in suitable:
        others = suitable if shape.sector is None else [*suitable, "monte_carlo"]
        fix = f"; use {' or '.join(map(repr, others))}" if others else ""
        subject = lattice if shape.sector is None else "this state"
        raise ValueError(
            f"contraction {contraction!r} does not suit {subject}: {reasons[contraction]}{fix}"
        )
    return [contraction]


def default_chi(bond_dim: int) -> int:
    return max(2 * bond_dim**2, 16)


def _planned(
    shape: StateShape, contraction: str, request: Request, balancing_bytes: int
) -> MeasurementPlan:
    if contraction not in WITH_CHI:
        request = replace(request, chis=())
    elif not request.chis:
        preferred = replace(request, chis=(default_chi(shape.bond_dim),))
        largest = _largest_chi(shape, contraction, preferred)
        request = replace(request, chis=(max(largest, shape.bond_dim**2 // 2, 1),))
    flops, peak = METHODS[contraction].cost(shape, request)
    return MeasurementPlan(contraction, request, Cost(flops, max(peak, balancing_bytes)))


def _largest_chi(shape: StateShape, contraction: str, request: Request) -> int:
    """The largest χ, up to the one requested, that fits in memory; 0 if none does."""

    def exceeds(chi: int) -> bool:
        trial = replace(request, chis=(chi,))
        return METHODS[contraction].cost(shape, trial).peak_bytes > request.memory

    most = max(request.chis)
    return bisect_left(range(1, most + 1), True, key=exceeds) if exceeds(most) else most


def _described(plan: MeasurementPlan) -> str:
    chis = plan.request.chis
    return f"contraction {plan.contraction!r}" + (f" at chi = {max(chis)}" if chis else "")


def _advice(shape: StateShape, plan: MeasurementPlan) -> str:
    if plan.contraction in WITH_CHI:
        if largest := _largest_chi(shape, plan.contraction, plan.request):
            return f"The largest chi that fits is {largest}."
        return "No chi fits; lower bond_dim, or allow more memory."
    if shape.sector is not None:
        return "Use contraction 'monte_carlo'."
    if plan.contraction == "exact":
        for request, remark in (
            (plan.request, "Use"),
            (replace(plan.request, distance=0), "Leave out distance and use"),
        ):
            others = [repr(name) for name in _suitable(shape, "auto", request)[1:]]
            if others:
                return f"{remark} contraction {' or '.join(others)}, or a smaller bond_dim."
    return "Lower bond_dim, or allow more memory."
