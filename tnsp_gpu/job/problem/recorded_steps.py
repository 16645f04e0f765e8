"""A job without steps goes on with those that its folder recorded, whichever release chose them."""

import dataclasses
from collections.abc import Iterator

import msgspec
from msgspec.structs import replace

from tnsp_gpu.job.input.schema import Dmrg, Job, Measure, SimpleUpdate, Step, Tebd
from tnsp_gpu.job.problem import defaults
from tnsp_gpu.job.problem.definition import LINE_ANSATZE, Problem
from tnsp_gpu.job.records import Record


def with_recorded_steps(problem: Problem, stored: Record) -> Problem:
    """`stored` is a result, perhaps unfinished. That of another job changes nothing."""
    try:
        old, automatic = msgspec.convert(stored["job"], Job), list(stored["automatic"])
    except (KeyError, TypeError, msgspec.ValidationError):
        return problem
    job = problem.job
    state = replace(job.state, dtype=old.state.dtype) if problem.has_automatic_dtype else job.state
    if (old.lattice, old.model, replace(old.state, load=state.load)) != (
        job.lattice,
        job.model,
        state,
    ):
        return problem
    if "step" in automatic:
        steps = [Measure() if isinstance(step, Measure) else step for step in old.step or []]
        if Measure() not in steps:  # a failure removes the steps that it kept from running
            return problem
    else:
        first = list(_steps_of_first_release(problem))
        steps = defaults.filled_steps(first, state.bond_dim or 1, problem.model)
    return dataclasses.replace(problem, job=replace(job, state=state, step=steps))


def _steps_of_first_release(problem: Problem) -> Iterator[Step]:
    """Its results do not say who chose the steps, so they have to be compared with these."""
    state, lattice, loaded = problem.job.state, problem.lattice, problem.loaded
    bond_dim, is_random = state.bond_dim or 1, state.init == "random"
    has_triangles = state.ansatz == "peps" and lattice.kind in defaults.TRIANGLE_LATTICES
    if problem.steps == [Measure()]:
        pass
    elif state.ansatz in LINE_ANSATZE:
        yield Tebd(sweeps=500) if lattice.is_infinite else Dmrg()
    elif has_triangles and bond_dim > 2 and not is_random:
        yield SimpleUpdate(tau=defaults.scaled(0.02, problem.model), sweeps=60)
    else:
        size = 2 if loaded is None else loaded.bond_dim + 1
        while size < bond_dim and not is_random:
            yield SimpleUpdate(tau=defaults.scaled(0.1, problem.model), bond_dim=size)
            size += max(size // 3, 1)
        yield SimpleUpdate()
    yield Measure()
