"""A `gradient` step, which ends by sampling the state that it has reached."""

from collections import deque
from collections.abc import Iterator
from functools import partial

from msgspec.structs import replace

from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.job.methods import base
from tnsp_gpu.job.methods.base import Advance, PlannedStep, Resume, Setting
from tnsp_gpu.job.records import Record, measurement_record
from tnsp_gpu.job.schema import Gradient
from tnsp_gpu.networks import Cost
from tnsp_gpu.peps import PEPS
from tnsp_gpu.peps.sampling import GradientSweep, SampledMeasurement, SamplingError
from tnsp_gpu.peps.sampling.budget import require_samplable
from tnsp_gpu.peps.sampling.descent import descend
from tnsp_gpu.peps.sampling.gradient_plan import GradientPlan, plan_gradient
from tnsp_gpu.peps.sampling.monte_carlo import MonteCarloPlan, monte_carlo, plan_monte_carlo
from tnsp_gpu.physics import Model


def plan(table: Gradient, setting: Setting) -> PlannedStep:
    problem, before, model = setting.problem, setting.before, setting.problem.model
    require_samplable(before.ansatz, problem.lattice)
    after = before.sampled(table.sector, problem.lattice, model).grown(table.bond_dim or 1)
    held = 2 * problem.shape(after).state_bytes
    room = setting.room._replace(memory=setting.room.memory - held)
    descent = plan_gradient(
        problem.shape(before),
        model,
        room,
        bond_dim=table.bond_dim or 1,
        sweeps=table.sweeps,
        samples=table.samples,
        chi=table.chi,
        rate=table.rate,
        optimizer=table.optimizer,
        sector=table.sector,
        seed=setting.seed,
    )
    chi = descent.sampling.chi
    check = plan_monte_carlo(
        problem.shape(after),
        model,
        room,
        samples=table.samples,
        chis=(chi,),
        distance=0,
        sector=None,
        seed=(*setting.seed, 0),
    )
    peak = max(descent.cost.peak_bytes, check.cost.peak_bytes) + held
    return PlannedStep(
        replace(table, chi=chi, rate=descent.rate),
        f"gradient at D = {after.bond_dim}, chi = {chi}",
        Cost(descent.cost.flops + check.cost.flops, peak),
        after,
        partial(_work, descent, check, model),
        table.sweeps,
        "monte_carlo",
        is_shared=True,
        kept_bytes=base.history_bytes(table.sweeps),
    )


def _work(
    descent: GradientPlan,
    check: MonteCarloPlan,
    model: Model,
    state: PEPS,
    ranks: Ranks,
    resume: Resume | None,
) -> Iterator[Advance]:
    def row(sweep: GradientSweep) -> Record:
        keys = ("energy_per_site", "energy_error", "acceptance", "rate", "undone")
        return {key: getattr(sweep, key) for key in keys}

    def conclude(end: PEPS) -> Record:
        try:
            [found] = deque(monte_carlo(end, model, check, ranks), maxlen=1)
        except SamplingError:  # as when the descent has reached a single configuration
            return {"converged": False}
        assert isinstance(found, SampledMeasurement)
        return measurement_record(found, end.lattice, 0) | {"converged": found.converged}

    sweeps = descend(state, model, descent, ranks, resume and resume.snapshot)
    return base.followed(sweeps, row, state, resume and resume.record, conclude)
