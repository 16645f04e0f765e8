"""Where a job will run and what each step will take, settled before any work."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from tnsp_gpu.backend import Backend, DeviceChoice, OutOfMemoryError, choose_device
from tnsp_gpu.job.cautions import find_cautions
from tnsp_gpu.job.problem import Problem, blaming
from tnsp_gpu.job.schema import Job, Measure, SimpleUpdate, Step
from tnsp_gpu.networks import Cost, TooLargeError
from tnsp_gpu.peps.cost import StateShape
from tnsp_gpu.peps.evolution import update_cost
from tnsp_gpu.peps.measuring import MeasurementPlan, default_chi, plan_measurement
from tnsp_gpu.peps.request import Request
from tnsp_gpu.units import format_bytes

# What a process takes besides its arrays: modules that load later, cached plans, BLAS's buffers
# and the allocator's slack.
_FIXED_OVERHEAD = 18_000_000
_BUFFER_OVERHEAD = 20_000_000
_SLACK = 0.125
_BYTES_PER_BOND = 6_000
_BYTES_PER_SWEEP = 350  # of the history
_MEMORY_GRAIN = 8_000_000

_CALLS_PER_SWEEP = 40  # the large calls that an update's operations are spread over, roughly


class PlannedStep(NamedTuple):
    step: Step
    title: str
    flops: int
    peak_bytes: int
    """Of the whole process, or of the card."""
    measurement: MeasurementPlan | None


@dataclass(frozen=True)
class Plan:
    problem: Problem
    device: DeviceChoice
    steps: list[PlannedStep]
    memory: int
    """The most that the process may hold."""
    cautions: list[str]

    @property
    def job(self) -> Job:
        return replace(self.problem.job, step=[planned.step for planned in self.steps])

    @property
    def peak_bytes(self) -> int:
        return max(planned.peak_bytes for planned in self.steps)


def pick_device(problem: Problem, requested: str) -> DeviceChoice:
    """Judge the job by its largest calls: only those can repay the launches on a GPU."""
    largest = 0.0
    for number, (step, _, after) in enumerate(_with_shapes(problem)):
        if isinstance(step, SimpleUpdate):
            with blaming(f"step[{number}]"):
                flops = update_cost(after, problem.model, 1).flops // _CALLS_PER_SWEEP
        elif step.contraction in ("exact", "local") or (
            any(after.lattice.wraps) and not after.lattice.is_infinite
        ):
            continue
        else:
            chi = max(np.atleast_1d(step.chi or default_chi(after.bond_dim)).tolist())
            flops = chi**3 * after.bond_dim**4
        largest = max(largest, float(min(flops, 10**30)))
    return choose_device(requested, largest)


def make_plan(problem: Problem, device: DeviceChoice, backend: Backend) -> Plan:
    """Raises `OutOfMemoryError`, with what is needed, if a step cannot fit."""
    used = backend.used_memory()
    memory = used + backend.available_memory()
    if backend.memory_limit is not None:
        memory = min(memory, backend.memory_limit)
    # Rounded up, so that a job which just fits still does when it is started again.
    used = -(-used // _MEMORY_GRAIN) * _MEMORY_GRAIN
    sweeps = sum(planned_sweeps(step) for step in problem.steps if isinstance(step, SimpleUpdate))
    records = _BYTES_PER_BOND * len(problem.lattice.bonds) + _BYTES_PER_SWEEP * sweeps
    budget = _Budget(used + _FIXED_OVERHEAD + records, memory)
    steps = []
    for number, (step, before, after) in enumerate(_with_shapes(problem)):
        with blaming(f"step[{number}]"):
            try:
                if isinstance(step, SimpleUpdate):
                    steps.append(_plan_update(problem, step, before, after, budget))
                else:
                    steps.append(_plan_measure(problem, step, before, budget))
            except TooLargeError as error:
                needed = budget.peak(error.needed + before.state_bytes)
                raise OutOfMemoryError(
                    f"step[{number}], {error.what}, needs {format_bytes(needed)} of memory on "
                    f"{device.device}, and the limit is {format_bytes(memory)}. {error.advice}"
                ) from None
    cautions = find_cautions(problem, [planned.measurement for planned in steps])
    return Plan(problem, device, steps, memory, cautions)


class _Budget(NamedTuple):
    base: int
    limit: int

    def peak(self, arrays: int) -> int:
        """The process's peak, if its arrays take this much."""
        return self.base + arrays + min(arrays // 2, _BUFFER_OVERHEAD) + arrays // round(1 / _SLACK)

    def for_arrays(self) -> int:
        """The inverse of `peak`."""
        room = max(self.limit - self.base, 0)
        return int(max(room / (1.51 + _SLACK), (room - _BUFFER_OVERHEAD) / (1.01 + _SLACK)))


def _with_shapes(problem: Problem) -> list[tuple[Step, StateShape, StateShape]]:
    """Each step, with the state that it gets and the one that it leaves."""
    shape, steps = problem.initial_shape(), []
    for step in problem.steps:
        before = shape
        if isinstance(step, SimpleUpdate):
            shape = problem.shape(step.bond_dim or 1)
        steps.append((step, before, shape))
    return steps


def _plan_update(
    problem: Problem, step: SimpleUpdate, before: StateShape, after: StateShape, budget: _Budget
) -> PlannedStep:
    widest = problem.shape(max(before.bond_dim, after.bond_dim))
    cost: Cost = update_cost(widest, problem.model, step.order)
    title = f"simple update at D = {after.bond_dim}"
    if cost.peak_bytes + before.state_bytes > budget.for_arrays():
        advice = "Lower bond_dim or sweeps, use a single-precision dtype, or allow more memory."
        raise TooLargeError(title, cost.peak_bytes, advice)
    flops = cost.flops * planned_sweeps(step)
    return PlannedStep(step, title, flops, budget.peak(cost.peak_bytes + before.state_bytes), None)


def planned_sweeps(step: SimpleUpdate) -> int:
    return (step.sweeps or 1) * np.size(step.tau or step.dt or 0.0)


def _plan_measure(
    problem: Problem, step: Measure, shape: StateShape, budget: _Budget
) -> PlannedStep:
    request = Request(
        ranges=tuple(problem.model.pair_operators),
        distance=step.distance,
        chis=() if step.chi is None else tuple(np.atleast_1d(step.chi).tolist()),
        sweeps=step.sweeps,
        tolerance=step.tolerance,
        memory=max(budget.for_arrays() - shape.state_bytes, 0),
    )
    plan = plan_measurement(shape, step.contraction, request)
    chis = plan.request.chis
    if step.chi is None and chis:
        step = replace(step, chi=chis[0])
    title = f"measure by {plan.contraction}" + (
        f" at chi = {', '.join(map(str, chis))}" if chis else ""
    )
    peak = budget.peak(plan.cost.peak_bytes + shape.state_bytes)
    return PlannedStep(step, title, plan.cost.flops, peak, plan)
