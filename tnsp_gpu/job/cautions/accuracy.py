"""Signs that the method, D or χ leaves a visible error in a ground state.

The sizes are rough estimates of the error. `make validate` holds them to exact diagonalisation.
"""

from tnsp_gpu.job.cautions.evidence import Evidence
from tnsp_gpu.job.input.schema import Dmrg, Evolution, Measure, SimpleUpdate
from tnsp_gpu.job.problem import defaults
from tnsp_gpu.job.problem.definition import Problem
from tnsp_gpu.peps.sampling.budget import why_unsupported

# Shares of the binding energy. In the bulk a symmetry may really break, and the same signs go with
# a smaller error.
_VISIBLE, _VISIBLE_IN_BULK = 3e-3, 1e-2
_ENTANGLED = 0.02


def loops(evidence: Evidence) -> str | None:
    """The update lowers the energy that the bond weights give, and they see no loops."""
    last, record = evidence.changes[0] if evidence.is_ground_state else (None, {})
    problem, found = evidence.problem, evidence.measured
    if not isinstance(last, SimpleUpdate) or problem.start.ansatz not in ("peps", "pess"):
        return None
    seen = record.get("local_energy_per_site")
    if seen is not None and found and not found["estimate"] and not problem.lattice.is_infinite:
        share = abs(found["energy_per_site"] - seen) / evidence.binding(seen)
        if share <= (_VISIBLE_IN_BULK if evidence.is_bulk else _VISIBLE):
            return None
        return (
            f"{_short_loops(problem) or 'loops'} change the energy by {share:.1%} and the simple "
            f"update cannot see them, so the ground state may be lower by as much; {_cure(problem)}"
        )
    energy = found["energy_per_site"] if found else seen
    if energy is None or not evidence.is_planar or not (cause := _short_loops(problem)):
        return None
    if abs(evidence.product_energy - energy) <= _ENTANGLED * evidence.binding(energy):
        return None
    return (
        f"the simple update cannot see {cause}, so its energy can be a few per cent high, and its "
        f"order wrong; {_cure(problem)}"
    )


def _short_loops(problem: Problem) -> str | None:
    state, lattice = problem.job.state, problem.lattice
    if state.ansatz == "peps" and defaults.has_frustrated_triangles(state, lattice, problem.model):
        return "the loops of frustrated triangles"
    if 2 in problem.model.pair_operators and defaults.is_planar(state, lattice):
        return "the loops that second neighbours close"
    around = [n for n, wraps in zip(lattice.shape, lattice.wraps, strict=True) if wraps]
    if not lattice.is_infinite and min(around, default=7) <= 6:
        return "the loops around the periodic boundary"
    return None


def _cure(problem: Problem) -> str:
    if problem.lattice.is_infinite:
        return "compare several values of bond_dim, and check by dmrg on cylinders"
    cure = 'use ansatz = "mps" with dmrg'
    if why_unsupported(problem.start.ansatz, problem.lattice) is None:
        return "add a gradient step" + f", or {cure}" * (min(problem.lattice.shape) <= 6)
    return cure + " on a lattice that is narrow enough" * (min(problem.lattice.shape) > 6)


def small_bonds(evidence: Evidence) -> str | None:
    """What the state misses costs about its variance, over the energy scale of an excitation."""
    last, record = evidence.changes[0] if evidence.is_ground_state else (None, {})
    found, problem = evidence.measured, evidence.problem
    if found is None or not isinstance(last, Dmrg | Evolution):
        return None
    scale, row = problem.model.energy_scale, record["history"][-1]
    if found["variance"] is not None:
        excess = found["variance"] / scale / problem.lattice.site_count
    elif isinstance(last, Dmrg):
        excess = 2 * row["discarded"] * scale
    else:  # a gate adds to a bond in proportion to tau
        excess = row["discarded"] / row["tau"] / (row["tau"] * scale)
    share = excess / evidence.binding(found["energy_per_site"])
    if share <= (_VISIBLE_IN_BULK if evidence.is_bulk and evidence.is_planar else _VISIBLE):
        return None
    sign = "its truncations" if found["variance"] is None else "its variance"
    cure = "raise bond_dim"
    if found["variance"] is not None and isinstance(last, Evolution):
        cure = "raise bond_dim or sweeps, or use dmrg"
    return (
        f"at D = {evidence.bond_dim} the energy is roughly {share:.1%} too high, to judge by "
        f"{sign}; {cure}"
    )


def small_environment(evidence: Evidence) -> str | None:
    step, record = evidence.steps[-1]
    if not isinstance(step, Measure) or len(record["history"]) < 2:
        return None
    before, last = record["history"][-2:]
    change = abs(last["energy_per_site"] - before["energy_per_site"])
    noise = 4 * sum(row["energy_error"] or 0 for row in (before, last))
    if change <= _VISIBLE * evidence.binding(last["energy_per_site"]) + noise:
        return None
    return (
        f"the energy per site still changes by {change:.1e} from chi = {before['chi']} to "
        f"{last['chi']}; add a larger chi"
    )
