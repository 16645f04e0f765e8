"""Signs that a search has not reached the lowest state within its reach."""

from collections.abc import Iterator
from itertools import groupby, takewhile
from typing import NamedTuple

from tnsp_gpu.job.cautions.evidence import Evidence
from tnsp_gpu.job.input.schema import Dmrg, Evolution, Gradient, Measure, seeks_ground_state
from tnsp_gpu.job.problem.defaults import is_unstable
from tnsp_gpu.job.records import Record
from tnsp_gpu.physics.product_states import best_cell

# Shares of the binding energy. At one D, Trotter's error alone moves a PEPS by the larger.
_SURELY_LOWER, _CLEARLY_LOWER = 5e-4, 2.5e-3
# The change in a time of 1 over the energy scale. In the bulk, slow modes carry the order.
_MOVING, _MOVING_IN_BULK = 1e-2, 3e-3
_ROUNDING = 1e-6  # of a change in single precision


class _Known(NamedTuple):
    energy: float
    margin: float
    state: str
    cure: str


def above_a_known_state(evidence: Evidence) -> str | None:
    """Any state's energy bounds that of the ground state."""
    found = evidence.measured
    asks_for_sector = any(
        isinstance(step, Gradient | Measure) and step.sector is not None
        for step, _ in evidence.steps
    )
    if found is None or not evidence.is_ground_state or asks_for_sector:
        return None
    energy, noise = found["energy_per_site"], 4 * (found["energy_error"] or 0)
    for known in _known_states(evidence, found):
        if energy - known.energy > known.margin * evidence.binding(energy) + noise:
            return (
                f"this is not the ground state: its energy per site is {energy:.6g}, and "
                f"{known.state} has {known.energy:.6g}; {known.cure}"
            )
    return None


def _known_states(evidence: Evidence, found: Record) -> Iterator[_Known]:
    problem, (last, _) = evidence.problem, evidence.changes[0]
    cure = "raise bond_dim, or try another seed"
    has_restarts = any(isinstance(step, Evolution) and step.restarts for step, _ in evidence.steps)
    if isinstance(last, Evolution) and not has_restarts:
        cure = "imaginary time keeps each symmetry of its start, so begin with a step that has "
        cure += "restarts = 2" + ", or leave the steps out" * (problem.loaded is None)
    elif problem.dtype.kind != "c" and not isinstance(last, Dmrg):
        cure += " or a complex dtype"
    yield _Known(evidence.product_energy, _SURELY_LOWER, "the best product state", cure)
    if problem.lattice.is_infinite and not evidence.is_planar:  # a plane is checked before the run
        energy, size = best_cell(problem.lattice, problem.model)
        yield _Known(energy, _SURELY_LOWER, "a product state of another period", f"use {size = }")
    if found["estimate"]:
        return

    bond_dim = problem.start.bond_dim
    for number, record in enumerate(evidence.records):
        for start in record.get("starts", ()):
            if not start["kept"] and start["energy_per_site"] is not None:
                state = f"an evolution from the {start['start']} start"
                yield _Known(start["energy_per_site"], _CLEARLY_LOWER, state, cure)
        bond_dim = record.get("bond_dim", bond_dim)
        is_sure = "contraction" in record and not record["estimate"] and record["converged"]
        is_earlier = any(not isinstance(s, Measure) for s, _ in evidence.steps[number + 1 :])
        if is_sure and is_earlier and bond_dim <= evidence.bond_dim:
            yield _Known(
                record["energy_per_site"] + 4 * (record["energy_error"] or 0),
                _SURELY_LOWER if bond_dim < evidence.bond_dim else _CLEARLY_LOWER,
                f"the state of step[{number}], at D = {bond_dim},",
                "prefer that one, or grow the bonds in smaller stages",
            )


def still_moving(evidence: Evidence) -> str | None:
    """Once one value of tau has settled, the smaller ones only remove Trotter's error."""
    last, record = evidence.changes[0] if evidence.is_ground_state else (None, {})
    if not isinstance(last, Evolution) or not record["converged"]:
        return None
    alike = takewhile(
        lambda change: (
            isinstance(change[0], Evolution)
            and seeks_ground_state(change[0])
            and change[0].bond_dim == last.bond_dim
        ),
        evidence.changes,
    )
    stages = [
        [*rows]
        for _, record in reversed([*alike])
        for _, rows in groupby(record["history"], lambda row: row["tau"])
    ]
    slowest = min((rows[-1] for rows in stages), key=lambda row: row["change"] / row["tau"])
    middle, end = stages[-1][len(stages[-1]) // 2], stages[-1][-1]
    if end["change"] > max(middle["change"], _ROUNDING):  # it rested on a saddle, and leaves it
        slowest = end
    rate = _MOVING_IN_BULK if evidence.is_bulk else _MOVING
    if slowest["change"] < rate * slowest["tau"] * evidence.problem.model.energy_scale:
        return None
    return (
        f"the update was still moving when it ended, by {slowest['change']:.1e} in a sweep of "
        f"tau = {slowest['tau']:g}; {_how_to_settle(evidence, 'raise sweeps, or give a tolerance')}"
    )


def short_of_tolerance(evidence: Evidence) -> str:
    """For a step that has not converged, and does not say why."""
    step, record = evidence.steps[-1]
    if isinstance(step, Gradient):
        return "the gradient has not converged; take more samples, or a smaller rate"
    if isinstance(step, Measure):
        return "the measurement has not converged; raise sweeps, or try another chi"
    return (
        f"{record['method']} was still moving when it ended, short of its tolerance; "
        + _how_to_settle(evidence, "raise sweeps")
    )


def _how_to_settle(evidence: Evidence, usual: str) -> str:
    problem = evidence.problem
    if is_unstable(problem.job.state, problem.lattice, problem.model, evidence.bond_dim):
        return "on frustrated triangles it never settles for D > 2, so compare with bond_dim = 2"
    if problem.has_automatic_steps:
        return "copy the steps from job in the result, and raise sweeps"
    return usual
