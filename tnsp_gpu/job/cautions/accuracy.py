"""Signs that the method, the time step, D or χ leaves a visible error.

The sizes are rough estimates of the error. `make validate` holds them to exact diagonalisation.
"""

from tnsp_gpu.job.cautions.evidence import Evidence
from tnsp_gpu.job.input.schema import Dmrg, Evolution, Measure, SimpleUpdate, Thermal, in_real_time
from tnsp_gpu.job.methods.base import listed
from tnsp_gpu.job.problem import defaults
from tnsp_gpu.job.problem.definition import Problem
from tnsp_gpu.peps.sampling.budget import why_unsupported
from tnsp_gpu.physics.symmetries import forbidden_moments

# Shares of the binding energy. In the bulk a symmetry may really break, and the same signs go with
# a smaller error.
_VISIBLE, _VISIBLE_IN_BULK = 3e-3, 1e-2
_ENTANGLED, _WELL_ENTANGLED = 0.02, 0.08  # by how much a state lies below the best product
_TREE = 1e-4  # what unsettled weights leave where there are no loops
_LONG_STEP = {"tau": {1: 0.3, 2: 0.6}, "dt": {1: 0.1, 2: 0.4}}  # by order, over the energy scale
_BROKEN = 0.05  # as a share of the spin


def long_time_step(evidence: Evidence) -> str | None:
    last = evidence.changes[0][0] if evidence.changes else None
    if not isinstance(last, Evolution | Thermal):
        return None
    key = "dt" if in_real_time(last) else "tau"
    steps = [abs(step) for step in listed(getattr(last, key))]
    # Imaginary time forgets its earlier steps. A purification takes half of each.
    step, rate = max(steps) if key == "dt" else steps[-1], 1 / (1 + isinstance(last, Thermal))
    scale = evidence.problem.model.energy_scale
    if step * rate * scale <= _LONG_STEP[key][last.order]:
        return None
    return (
        f"{key} = {step:g} is long enough for Trotter's error to show; "
        f"{'end with' if evidence.is_ground_state else 'use'} {key} = {0.05 / scale:.1g} or less"
    )


def loops(evidence: Evidence) -> str | None:
    """The update lowers the energy that the bond weights give, and they see no loops."""
    last, record = evidence.changes[0] if evidence.is_ground_state else (None, {})
    problem, found = evidence.problem, evidence.measured
    if not isinstance(last, SimpleUpdate) or problem.start.ansatz not in ("peps", "pess"):
        return None
    seen = record.get("local_energy_per_site")
    energy = found["energy_per_site"] if found else seen
    if energy is None:
        return None
    cause, binding = _short_loops(problem), evidence.binding(energy)
    gain = abs(evidence.product_energy - energy) / binding
    if seen is None or not found or found["estimate"] or problem.lattice.is_infinite:
        is_poor = evidence.is_planar and cause is not None and gain > _ENTANGLED
    else:
        share = abs(energy - seen) / binding
        if evidence.is_bulk:
            is_poor = share > _VISIBLE_IN_BULK
        else:
            # A small lattice tunnels between broken states, and the loops' shares may cancel.
            is_broken = forbidden_moments(problem.model, evidence.spins) > _BROKEN
            is_poor = share > (_VISIBLE if is_broken else _VISIBLE_IN_BULK)
            is_poor |= share > _TREE and gain > _WELL_ENTANGLED
    if not is_poor:
        return None
    return (
        f"the simple update cannot see {cause or 'the loops of this lattice'}, so its energy can "
        f"be a few per cent high, and its order wrong; {_cure(problem)}"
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
    amount = f"roughly {share:.1%}" if share < 0.1 else "far"
    return f"at D = {evidence.bond_dim} the energy is {amount} too high, to judge by {sign}; {cure}"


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
