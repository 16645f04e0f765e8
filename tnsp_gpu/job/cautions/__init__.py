"""How far a result can be trusted: each sign that a number is not what was asked for, and its cure.

There are three sources. `planned` reads the job before any work. A measurement brings its own in
`Measurement.cautions`. The `SIGNS` read the records of the finished steps.
"""

from collections.abc import Callable, Sequence

from tnsp_gpu.job.cautions import accuracy, dynamics, ground_state, order
from tnsp_gpu.job.cautions.evidence import Evidence
from tnsp_gpu.job.input.schema import Measure, in_real_time
from tnsp_gpu.job.problem.definition import Problem
from tnsp_gpu.job.records import Record

SIGNS: tuple[Callable[[Evidence], str | None], ...] = (
    ground_state.above_a_known_state,
    ground_state.still_moving,
    accuracy.long_time_step,
    accuracy.loops,
    accuracy.small_bonds,
    accuracy.small_environment,
    order.weak_order,
    order.kagome_crystal,
    dynamics.energy_drifted,
    dynamics.truncated,
)


def cautions_of_steps(problem: Problem, records: Sequence[Record]) -> list[str]:
    """Each sign is named once, at the last step that shows it."""
    found: dict[object, tuple[int, str]] = {}
    for number, record in enumerate(records):
        evidence = Evidence(problem, records[: number + 1])
        is_reported = _is_reported(problem, number)
        if is_reported or isinstance(problem.steps[number], Measure):
            found |= {text: (number, text) for text in record.get("cautions", ())}
        if is_reported:
            found |= {sign: (number, text) for sign in SIGNS if (text := sign(evidence))}
        if not record["converged"] and not record.get("cautions"):
            text = ground_state.short_of_tolerance(evidence)
            found[text] = number, text
    return [
        f"step[{number}]: {text}" for number, text in sorted(found.values(), key=lambda f: f[0])
    ]


def _is_reported(problem: Problem, number: int) -> bool:
    """Whether the state after this step is an answer, and not a stage on the way to one."""
    step, *later = problem.steps[number : number + 2]
    if not later:
        return True
    if isinstance(step, Measure):
        return not isinstance(later[0], Measure)
    return in_real_time(later[0]) and not in_real_time(step)
