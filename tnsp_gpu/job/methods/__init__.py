"""The methods of a step. Each turns its table into a `PlannedStep`."""

from tnsp_gpu.job.input import schema
from tnsp_gpu.job.methods import evolution, gradient, measure, mps
from tnsp_gpu.job.methods.base import PlannedStep, Setting
from tnsp_gpu.job.problem.definition import LINE_ANSATZE


def plan_step(table: schema.Step, setting: Setting) -> PlannedStep:
    """Raises `ValueError` if the step does not suit, and `TooLargeError` if it cannot fit."""
    is_line = setting.before.ansatz in LINE_ANSATZE
    match table:
        case schema.Measure():
            return measure.plan(table, setting)
        case schema.Gradient():
            return gradient.plan(table, setting)
        case schema.SimpleUpdate():
            return evolution.plan(table, setting)
        case _ if not is_line:
            other = ", or use simple_update" if isinstance(table, schema.Tebd) else ""
            raise ValueError(
                f"{schema.method_of(table)} needs a matrix product state, and the state is a "
                f'{setting.before.ansatz}; set ansatz = "mps" in [state]{other}'
            )
        case schema.Dmrg():
            return mps.plan_dmrg(table, setting)
        case schema.Thermal():
            return mps.plan_thermal(table, setting)
        case _:
            return evolution.plan(table, setting)
