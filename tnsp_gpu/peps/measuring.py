"""Measuring a state: choosing a method of contraction, and reading off its results."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, lru_cache, partial
from math import isqrt, sqrt
from typing import NamedTuple

from tnsp_gpu.networks import Cost, Measurement, Snapshot, TooLargeError
from tnsp_gpu.networks.snapshot import marked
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
_SECANT_STEPS = 8  # in the search for the largest χ, which then goes on by bisection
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
            yield record._replace(snapshot=partial(marked, record.snapshot, "choice", choice))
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


@lru_cache(maxsize=64)
def plan_measurement(shape: StateShape, contraction: str, request: Request) -> MeasurementPlan:
    """Check the request, and settle the method and χ. `request.chis` may be empty."""
    contraction = choose(contraction, ("auto", *METHODS), "contraction")
    if min(request.chis, default=1) < 1 or request.sweeps < 1 or request.distance < 0:
        raise ValueError("chi and sweeps must be at least 1, and distance at least 0")
    if not request.tolerance > 0:
        raise ValueError(f"tolerance must be above 0, not {request.tolerance}")
    request.pair_count(shape.lattice)
    suitable = _suitable(shape, contraction, request)

    double = shape.in_double_precision()
    # Copies of the state: one with balanced bonds, and perhaps one in double precision.
    converted = (1 + (shape.dtype != double.dtype)) * double.state_bytes
    request = replace(request, memory=max(request.memory - converted, 0))
    balancing_bytes = balancing_cost(double, request.device).peak_bytes
    planned = cache(partial(_planned, double, request, balancing_bytes))
    if contraction == "auto":
        suitable = _worth_trying(suitable, planned, request)
    plans = map(planned, suitable)
    chosen = next((plan for plan in plans if plan.cost.peak_bytes <= request.memory), None)
    is_affordable = chosen is not None and chosen.cost.flops <= _AFFORDABLE_FLOPS
    if contraction == "auto" and shape.sector is not None and not is_affordable:
        raise ValueError(
            "the state is projected on one total Sz, and is too large to "
            "contract exactly in reasonable time and memory; use contraction 'monte_carlo'"
        )
    if chosen is None:
        smallest = min(
            map(planned, suitable), key=lambda p: (p.contraction not in WITH_CHI, p.cost.peak_bytes)
        )
        raise TooLargeError(
            _described(smallest),
            smallest.cost.peak_bytes + converted,
            _advice(double, smallest),
        )
    contraction, request, (flops, peak) = chosen
    # A state may turn out smaller than planned. Its method must not then spend the difference.
    return MeasurementPlan(
        contraction, replace(request, memory=peak), Cost(flops, peak + converted)
    )


def _worth_trying(
    suitable: list[str], planned: Callable[[str], MeasurementPlan], request: Request
) -> list[str]:
    """What "auto" chooses among, best first. A method is planned only if the choice turns on it."""
    controlled = [name for name in suitable if name in WITH_CHI]
    # An estimate is no substitute where a method with a χ only lacks memory.
    others = controlled or [name for name in suitable if name != "exact"]
    if "exact" not in suitable or (controlled and len(request.chis) > 1):
        return others
    is_slow = planned("exact").cost.flops > (_AFFORDABLE_FLOPS if controlled else _PATIENT_FLOPS)
    if is_slow and any(planned(name).cost.peak_bytes <= request.memory for name in others):
        return others
    return ["exact", *others]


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
    shape: StateShape, request: Request, balancing_bytes: int, contraction: str
) -> MeasurementPlan:
    if contraction not in WITH_CHI:
        request = replace(request, chis=())
    elif not request.chis:
        preferred = replace(request, chis=(default_chi(shape.bond_dim),))
        least = max(shape.bond_dim**2 // 2, 1)
        request = replace(
            request, chis=(_largest_chi(shape, contraction, preferred, least) or least,)
        )
    flops, peak = METHODS[contraction].cost(shape, request)
    return MeasurementPlan(contraction, request, Cost(flops, max(peak, balancing_bytes)))


def _largest_chi(shape: StateShape, contraction: str, request: Request, least: int = 1) -> int:
    """The largest χ, from `least` to the one requested, that fits in memory; 0 if none does.

    Each trial is a trace. Memory grows about as χ², so secants through its root need few of them.
    """

    def peak(chi: int, memory: int = 0) -> int:
        """With no memory to spare, a method forecasts the least that it can do with."""
        trial = replace(request, chis=(chi,), memory=memory)
        return METHODS[contraction].cost(shape, trial).peak_bytes

    low, high, limit = least, max(request.chis), request.memory
    if peak(high, limit) <= limit:
        return high
    if (floor := peak(low)) > limit:
        return 0

    def excess(needed: int) -> float:
        return isqrt(max(needed - floor, 0)) - sqrt(limit - floor)

    trials = [(low, excess(floor)), (high, excess(peak(high)))]
    while high - low > 1:
        (a, at_a), (b, at_b) = trials[-2:]
        chi = isqrt(low * high)
        if at_a != at_b and len(trials) < 2 + _SECANT_STEPS:
            secant = int(a - at_a * (b - a) / (at_b - at_a))
            chi = secant if low <= secant <= high else chi
        chi = min(max(chi, low + 1), high - 1)
        needed = peak(chi)
        low, high = (chi, high) if needed <= limit else (low, chi)
        trials.append((chi, excess(needed)))
    return low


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
