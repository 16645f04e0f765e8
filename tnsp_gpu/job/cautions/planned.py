"""What a job is allowed to ask for, but is unlikely to mean or to get."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from tnsp_gpu.job.input.schema import Dmrg, Evolution, Gradient, Measure, SimpleUpdate
from tnsp_gpu.job.methods.base import PlannedStep
from tnsp_gpu.job.problem.defaults import SHORT_TIME, is_planar, is_unstable
from tnsp_gpu.job.problem.definition import Problem
from tnsp_gpu.physics import Lattice
from tnsp_gpu.physics.product_states import best_cell, mean_field_energy

_USED_KEYS = {
    "boundary_mps": ("chi",),
    "ctmrg": ("chi", "sweeps", "tolerance"),
    "monte_carlo": ("chi", "samples"),
    "local": ("sweeps", "tolerance"),
}
_OPTIONAL_KEYS = ("chi", "sweeps", "tolerance", "samples")
_FEW_SAMPLES = 100
_LARGE_CELL = 12  # beyond this, a seam costs too little for each site to show
_BETTER_CELL = 0.005  # per site, in units of the model's energy scale


def cautions_of_plan(problem: Problem, steps: Sequence[PlannedStep]) -> list[str]:
    cautions = [*_about_the_cell(problem), *_about_the_start(problem), *_about_triangles(problem)]
    for number, (step, planned) in enumerate(zip(problem.steps, steps, strict=True)):
        found: Iterable[str] = ()
        if isinstance(step, Evolution):
            found = _about_an_update(problem, step)
        elif isinstance(step, Gradient) and step.samples < _FEW_SAMPLES:
            found = [f"with fewer than {_FEW_SAMPLES} samples the noise may raise the energy"]
        elif isinstance(step, Measure):
            found = _about_a_measurement(problem.lattice, step, str(planned.contraction))
        cautions += (f"step[{number}]: {caution}" for caution in found)
    return cautions


def _about_the_cell(problem: Problem) -> Iterator[str]:
    lattice, model = problem.lattice, problem.model
    if problem.has_enlarged_cell:
        yield f"the unit cell is repeated to size = {list(lattice.size)}, so that a gate fits in it"
    cools = any(isinstance(step, Evolution) and step.tau for step in problem.steps)
    # The bonds of a chain can hold any period.
    is_small = lattice.is_infinite and max(lattice.size) <= _LARGE_CELL
    if is_small and cools and is_planar(problem.job.state, lattice):
        own, (lowest, size) = mean_field_energy(lattice, model), best_cell(lattice, model)
        if lowest < own - _BETTER_CELL * model.energy_scale:
            yield (
                f"the unit cell {list(lattice.size)} cannot hold this model's order: its best "
                f"product state has {own:.4g} per site, and with {size = } it has {lowest:.4g}"
            )


def _about_the_start(problem: Problem) -> Iterator[str]:
    first = problem.steps[0]
    escapes = isinstance(first, Dmrg) or (isinstance(first, Evolution) and first.restarts)
    if problem.job.state.init == "neel" and not escapes:
        pattern = problem.lattice.neel_pattern()
        if any(pattern[bond.first] == pattern[bond.second] for bond in problem.lattice.bonds):
            yield f"Néel order does not close around {problem.lattice}, so the start has a seam"


def _about_triangles(problem: Problem) -> Iterator[str]:
    time = sum(
        float(np.sum(step.tau)) * (step.sweeps or 1)
        for step in problem.steps
        if isinstance(step, SimpleUpdate)
        and step.tau is not None
        and is_unstable(problem.job.state, problem.lattice, problem.model, step.bond_dim or 1)
    )
    advised = SHORT_TIME / problem.model.energy_scale
    if time > 2 * advised:
        yield (
            "on triangles the simple update of a frustrated PEPS with D > 2 gets worse after a "
            f"total time of about {advised:.2g}, and this job evolves for {time:.3g}; "
            "measure along the way, or leave the steps out"
        )


def _about_an_update(problem: Problem, step: Evolution) -> Iterator[str]:
    if step.tolerance and step.tau:
        largest = float(np.max(step.tau))
        if step.tolerance >= 0.1 * largest * problem.model.energy_scale:
            yield (
                f"a sweep of tau = {largest:g} changes any state so little that a tolerance of "
                f"{step.tolerance:g} says nothing about convergence"
            )


def _about_a_measurement(lattice: Lattice, step: Measure, contraction: str) -> Iterator[str]:
    given = [key for key in _OPTIONAL_KEYS if getattr(step, key) != getattr(Measure(), key)]
    if unused := [key for key in given if key not in _USED_KEYS.get(contraction, ())]:
        yield f"contraction {contraction!r} makes no use of {' and '.join(unused)}"
    if step.contraction == "auto" and contraction == "local" and lattice.is_infinite:
        yield 'only an estimate is possible; contraction = "ctmrg" tells why'
