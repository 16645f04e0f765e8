"""Where a job will run and what each step will take, settled before any work."""

from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import asdict, replace

from tnsp_gpu.backend import DeviceChoice, OutOfMemoryError, choose_device, get_backend
from tnsp_gpu.backend.devices import ranks_per_device
from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.job.cautions.planned import cautions_of_plan
from tnsp_gpu.job.input import schema
from tnsp_gpu.job.methods import plan_step
from tnsp_gpu.job.methods.base import PlannedStep, Setting, listed
from tnsp_gpu.job.problem.definition import LINE_ANSATZE, Problem
from tnsp_gpu.networks import TooLargeError
from tnsp_gpu.peps.measuring import default_chi
from tnsp_gpu.peps.sampling.budget import Resources
from tnsp_gpu.units import format_bytes

# What a process takes besides its arrays: modules that load later, cached plans, BLAS's buffers
# and the allocator's slack.
_FIXED_OVERHEAD = 18_000_000
_BUFFER_OVERHEAD = 20_000_000
_SLACK = 0.125
_BYTES_PER_BOND = 6_000
_MEMORY_GRAIN, _RECORD_GRAIN = 8_000_000, 1_000_000


@dataclass(frozen=True)
class Plan:
    problem: Problem
    device: DeviceChoice
    steps: list[PlannedStep]
    peaks: list[int]
    """For each step, the bytes of the whole process, or of the GPU."""
    memory: int
    """The most that the process may hold."""
    cautions: list[str]

    @property
    def job(self) -> schema.Job:
        return replace(self.problem.job, step=[step.table for step in self.steps])

    @property
    def automatic(self) -> list[str]:
        """The keys whose values follow from the free memory, or from steps that come later."""
        keys = ["state.dtype"] if self.problem.has_automatic_dtype else []
        keys += ["step"] * self.problem.has_automatic_steps
        for number, (given, step) in enumerate(zip(self.problem.steps, self.steps, strict=True)):
            if isinstance(given, schema.Measure):
                chosen = asdict(step.table)
                keys += (f"step[{number}].{k}" for k, v in asdict(given).items() if v != chosen[k])
        return keys


def pick_device(problem: Problem, requested: str) -> DeviceChoice:
    """Judge the job by its largest calls: only those can repay the launches on a GPU."""
    lattice, d = problem.lattice, problem.model.dimension
    bond, largest = problem.start.bond_dim, 0
    for step in problem.steps:
        if not isinstance(step, schema.Measure):
            bond = max(listed(step.bond_dim))
        if problem.start.ansatz in LINE_ANSATZE:
            flops = 2 * d**2 * bond**3
        elif isinstance(step, schema.Gradient) or _asks_for(step, "monte_carlo"):
            flops = 2 * 1000 * (2 * bond) ** 3 * bond**2  # for a thousand chains
        elif not isinstance(step, schema.Measure):
            legs = 3 if problem.start.ansatz == "pess" else lattice._most_neighbours
            flops = 2 * lattice.site_count * d**2 * bond ** (legs + 1)
        elif _asks_for(step, "exact", "local") or (any(lattice.wraps) and not lattice.is_infinite):
            continue
        else:
            flops = max(listed(step.chi), default=default_chi(bond)) ** 3 * bond**4
        largest = max(largest, flops)
    return choose_device(requested, float(min(largest, 10**30)))


def _asks_for(step: schema.Step, *contractions: str) -> bool:
    return isinstance(step, schema.Measure) and step.contraction in contractions


def make_plan(problem: Problem, device: DeviceChoice, requested: str, ranks: Ranks) -> Plan:
    """Raises `OutOfMemoryError`, with what is needed, if a step cannot fit."""
    backend = get_backend(device.device)
    used, free = backend.used_memory(), backend.available_memory()
    if backend.memory_limit is None:
        sharers = ranks_per_device(requested, device.device, ranks.local_size)
        own, shared = used + free, used + free // sharers
    else:
        own = shared = min(used + free, backend.memory_limit)
    # Rounded up, so that a job which just fits still does when it is started again.
    base = -(-used // _MEMORY_GRAIN) * _MEMORY_GRAIN
    base += _FIXED_OVERHEAD + _BYTES_PER_BOND * problem.lattice._pair_count(1)

    summary, kept, steps, peaks = problem.start, 0, [], []
    for number, table in enumerate(problem.steps):
        # Rounded too, so that the many like steps of a long job share one forecast.
        budget = _Budget(base + -(-kept // _RECORD_GRAIN) * _RECORD_GRAIN)
        resources = Resources.of(backend, budget.for_arrays(shared), ranks)
        setting = Setting(
            problem, summary, number, backend.device, budget.for_arrays(own), resources
        )
        try:
            with schema.error_context(f"step[{number}]"):
                step = plan_step(table, setting)
            if budget.peak(step.cost.peak_bytes) + step.kept_bytes > own:
                needed = step.cost.peak_bytes + step.kept_bytes
                raise TooLargeError(step.title, needed, "Lower sweeps, or allow more memory.")
        except TooLargeError as error:
            needed = budget.peak(error.needed + error.needed // 100)  # as `for_arrays` asks
            limit = format_bytes(own) if needed > own else f"{format_bytes(shared)} for each rank"
            raise OutOfMemoryError(
                f"step[{number}], {error.what}, needs {format_bytes(needed)} of memory on "
                f"{device.device}, and the limit is {limit}. {error.advice}"
            ) from None
        summary, kept = step.after, kept + step.kept_bytes
        steps.append(step)
        peaks.append(budget.peak(step.cost.peak_bytes) + step.kept_bytes)
    return Plan(problem, device, steps, peaks, own, cautions_of_plan(problem, steps))


class _Budget(NamedTuple):
    base: int

    def peak(self, arrays: int) -> int:
        """The process's peak, if its arrays take this much."""
        return self.base + arrays + min(arrays // 3, _BUFFER_OVERHEAD) + arrays // round(1 / _SLACK)

    def for_arrays(self, limit: int) -> int:
        """The inverse of `peak`."""
        room = max(limit - self.base, 0)
        return int(max(room / (1.34 + _SLACK), (room - _BUFFER_OVERHEAD) / (1.01 + _SLACK)))
