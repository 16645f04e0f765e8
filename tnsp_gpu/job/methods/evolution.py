"""A `simple_update` or `tebd` step, with what it does besides evolving.

In imaginary time it may try other starts. Before real time it measures the energy.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from msgspec import structs

from tnsp_gpu.api.measuring import Contraction, Measuring
from tnsp_gpu.backend.ranks import ALONE, Ranks
from tnsp_gpu.job.input.schema import Measure, SimpleUpdate, Step, Tebd, in_real_time
from tnsp_gpu.job.methods import base, mps, simple_update
from tnsp_gpu.job.methods.base import Advance, PlannedStep, Resume, Setting, Work
from tnsp_gpu.job.methods.restarts import Restarts, Start
from tnsp_gpu.job.problem import defaults
from tnsp_gpu.job.problem.definition import LINE_ANSATZE, Problem, StateSummary
from tnsp_gpu.job.records import Record
from tnsp_gpu.mps import PurifiedMPS
from tnsp_gpu.networks import Cost, Measurement, State, TooLargeError
from tnsp_gpu.networks.snapshot import marked
from tnsp_gpu.physics import product_states
from tnsp_gpu.physics.symmetries import ANY_ANGLE, is_invariant

_FIRST_NOISE, _LATER_NOISE = 0.3, 3.0  # relative to the amplitudes of a site
# Per site, in units of the model's energy scale. With loops the update is not variational, so two
# evolutions that have nearly reached the same state differ by more.
_MARGIN, _MARGIN_WITH_LOOPS = 2e-5, 5e-4
_CHEAP_FLOPS = 2e10
_FOR_RANKING: tuple[Contraction, ...] = ("boundary_mps", "ctmrg", "exact")


def plan(table: SimpleUpdate | Tebd, setting: Setting) -> PlannedStep:
    problem, earlier = setting.problem, setting.problem.steps[: setting.number]
    step = _evolution(table, setting)
    if table.dt is not None:
        return _with_energy_before(step, setting)
    if table.restarts:
        if setting.before.ansatz == PurifiedMPS.ansatz or setting.before.sector is not None:
            raise ValueError("restarts needs a pure state without a sector; leave it out")
        starts = ["product"] * (bool(earlier) or problem.job.state.init != "product")
        margin = (
            _MARGIN_WITH_LOOPS
            if defaults.is_planar(problem.job.state, problem.lattice)
            else _MARGIN
        )
        return _with_restarts(step, setting, table, starts + ["noisy"] * table.restarts, margin)
    if all(isinstance(other, Measure) for other in earlier) and _may_be_confined(problem):
        # The step runs as written, and a short run from a start without symmetry checks it.
        check = defaults.search_step(problem.job.state, problem.lattice, problem.model)
        sweeps = min(check.sweeps or 1, simple_update.most_sweeps(table))
        check = structs.replace(check, sweeps=sweeps)
        with suppress(TooLargeError):
            return _with_restarts(step, setting, check, ["noisy"], None)
    return step


def _evolution(table: SimpleUpdate | Tebd, setting: Setting) -> PlannedStep:
    if setting.before.ansatz in LINE_ANSATZE:
        return mps.plan_tebd(table, setting)
    assert isinstance(table, SimpleUpdate)
    return simple_update.plan(table, setting)


def _may_be_confined(problem: Problem) -> bool:
    """Whether the start may have a symmetry about z that the ground state lacks."""
    model, start = problem.model, problem.start
    if start.ansatz == PurifiedMPS.ansatz or start.sector is not None:
        return False
    if problem.job.state.init == "random" or not is_invariant(model, "z"):
        return False
    # In a plain Heisenberg model, a start with the wrong symmetry ends above a product state.
    is_isotropic = all(is_invariant(model, axis, ANY_ANGLE) for axis in "xz")
    return not is_isotropic or 2 in model.pair_operators


def _with_restarts(
    step: PlannedStep,
    setting: Setting,
    table: SimpleUpdate | Tebd,
    names: list[str],
    margin: float | None,
) -> PlannedStep:
    """`step`, and then `table` from each of the starts of these `names`."""
    problem, before = setting.problem, setting.before
    held = problem.state_bytes(before) + problem.state_bytes(step.after)
    setting = setting._replace(before=StateSummary(before.ansatz, 1), memory=setting.memory - held)
    try:
        other, ranking = _evolution(table, setting), None
        if before.ansatz not in LINE_ANSATZE:
            ranking = _ranking(other.after, setting)
    except TooLargeError as error:
        raise TooLargeError(error.what, error.needed + held, error.advice) from None
    starts = [Start("given", None, step.work)]
    for number, name in enumerate(names):
        noise = 0 if name == "product" else _LATER_NOISE if name in names[:number] else _FIRST_NOISE
        state = partial(_product_start, problem, noise, (*setting.seed, number), setting.device)
        starts.append(Start(name, state, other.work))
    flops, peak = ranking.cost if ranking else Cost(0, 0)
    cost = Cost(
        step.cost.flops + len(names) * other.cost.flops + len(starts) * flops,
        max(step.cost.peak_bytes, held + max(other.cost.peak_bytes, peak)),
    )
    energy_of = partial(_energy, ranking, other.after.bond_dim)
    is_random = problem.job.state.init == "random" and not setting.number
    work = Restarts(starts, energy_of, margin and margin * problem.model.energy_scale, is_random)
    title = step.title + f", from {len(starts)} starts" * (margin is not None)
    kept_bytes = step.kept_bytes + other.kept_bytes
    return replace(step, title=title, cost=cost, work=work, sweeps=None, kept_bytes=kept_bytes)


def _product_start(problem: Problem, noise: float, seed: tuple[int, ...], device: str) -> State:
    vectors = product_states.with_noise(problem.best_product_state, noise, seed)
    return problem.product_state(vectors, device)


def _ranking(summary: StateSummary, setting: Setting) -> Measuring:
    """A quick contraction, good enough to tell the lower of two states."""
    for contraction in _FOR_RANKING:
        with suppress(ValueError, TooLargeError):
            table = Measure(contraction, max(summary.bond_dim**2, 16), 100, 1e-6)
            found = setting.measuring(summary, table)
            if contraction != "exact" or found.cost.flops <= _CHEAP_FLOPS:
                return found
    return setting.measuring(summary, Measure("local"))


def _energy(ranking: Measuring | None, bond_dim: int, state: State, record: Record) -> float | None:
    if ranking is None:
        return float(record["energy_per_site"])
    return ranking.of(state).energy_per_site if state.bond_dim <= bond_dim else None


def _with_energy_before(step: PlannedStep, setting: Setting) -> PlannedStep:
    """It is measured as the next measurement will be, so that their errors largely cancel."""
    before, steps = setting.before, setting.problem.steps
    asked = next((table for table in steps[setting.number :] if isinstance(table, Measure)), None)
    if setting.number and _leaves_energy(steps[setting.number - 1], asked, before):
        return step
    table = Measure()
    if before.bond_dim == 1 and before.sector is None and before.ansatz not in LINE_ANSATZE:
        table = Measure("local")  # which is exact for a product
    elif asked is not None and asked.contraction != "monte_carlo":
        chis = base.listed(asked.chi)[-2:]  # with two or more, "auto" takes a method with a χ
        table = structs.replace(asked, chi=list(chis) or None, distance=0, sector=None)
    try:
        measuring = setting.measuring(before, table)
    except (ValueError, TooLargeError):
        return step
    flops, peak = measuring.cost
    if asked is None and flops > max(step.cost.flops, _CHEAP_FLOPS):
        return step
    cost = Cost(step.cost.flops + flops, max(step.cost.peak_bytes, peak))
    return replace(step, cost=cost, work=partial(_measured_first, measuring, step.work))


def _leaves_energy(previous: Step, asked: Measure | None, before: StateSummary) -> bool:
    """Whether the result already has an energy to compare with."""
    if in_real_time(previous) or before.ansatz in LINE_ANSATZE:
        return True
    if isinstance(previous, Measure):
        return asked is None or (previous.contraction == "local") == (asked.contraction == "local")
    return not isinstance(previous, SimpleUpdate)


def _measured_first(
    measuring: Measuring, work: Work, state: State, ranks: Ranks, resume: Resume | None
) -> Iterator[Advance]:
    energy = resume.record.get("energy_before") if resume else None
    if resume is None or "measuring" in resume.snapshot.values:
        nothing = {"sweeps": 0, "converged": True, "history": []}
        for found in measuring.records(state, ALONE, resume and resume.snapshot):
            if isinstance(found, Measurement):
                energy = found.energy_per_site
            elif measuring.cost.flops > _CHEAP_FLOPS:
                snapshot = partial(marked, found.snapshot, "measuring", True)
                yield Advance("measuring the energy before", None, lambda: nothing, snapshot)
            del found
        resume = None
    for advance in work(state, ranks, resume):
        yield advance._replace(record=partial(_with_energy, advance.record, energy))


def _with_energy(record: Callable[[], Record], energy: float | None) -> Record:
    return record() | {"energy_before": energy}
