"""Signs that an evolution in real time or in temperature has left the true state."""

from collections.abc import Sequence
from itertools import takewhile

from tnsp_gpu.job.cautions.evidence import Evidence
from tnsp_gpu.job.input.schema import Measure, Step, Thermal, in_real_time
from tnsp_gpu.job.records import Record

_DRIFT = 5e-3  # as a share of the binding energy
_LOST = 5e-3  # about the error that it leaves in a spin


def energy_drift(steps: Sequence[Step], records: Sequence[Record]) -> float | None:
    """The last record's energy per site, less that before the real time that led up to it."""
    first = None
    for number in reversed(range(len(records))):
        if in_real_time(steps[number]):
            first = number
        elif not isinstance(steps[number], Measure):
            break
    if first is None:
        return None
    before = records[first].get("energy_before")
    if before is None and first:
        before = records[first - 1].get("energy_per_site")
    return None if before is None else float(records[-1]["energy_per_site"] - before)


def energy_drifted(evidence: Evidence) -> str | None:
    """Real time conserves the energy. The bond weights see no loops, and so miss this error."""
    found = evidence.measured
    if found is None or not evidence.changes or not in_real_time(evidence.changes[0][0]):
        return None
    if (drift := found.get("energy_drift")) is None:
        return (
            "the energy before the evolution is not known, so its drift cannot be checked; "
            "put a measure step first"
        )
    before = found["energy_per_site"] - drift
    if abs(drift) <= _DRIFT * evidence.binding(before) + 4 * (found["energy_error"] or 0):
        return None
    cure = "raise bond_dim, or lower dt"
    if evidence.is_planar:
        cure = "the simple update cannot see loops, so stop at an earlier time" + (
            "" if evidence.problem.lattice.is_infinite else ', or use ansatz = "mps"'
        )
    return (
        f"the energy per site has drifted by {drift:+.3g} from {before:.6g}, though real time "
        f"conserves it, so no value here is reliable; {cure}"
    )


def truncated(evidence: Evidence) -> str | None:
    """A sweep discards in proportion to the square of its step, so each is divided by its own."""
    lost = 0.0
    for _, record in takewhile(lambda change: in_real_time(change[0]), evidence.changes):
        rows = record["history"]
        lost += (
            sum(row["discarded"] / abs(row["dt"]) for row in rows) * record["sweeps"] / len(rows)
        )
    for step, record in evidence.changes[:1]:
        if isinstance(step, Thermal):
            rows, tau = record["history"], step.beta / record["sweeps"] / 2
            lost = sum(row["discarded"] for row in rows) / tau * record["sweeps"] / len(rows)
    if lost <= _LOST * evidence.problem.model.energy_scale:
        return None
    return (
        f"the evolution has built up more entanglement than D = {evidence.bond_dim} can hold; "
        "raise bond_dim until the results stop changing"
    )
