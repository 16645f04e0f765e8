"""Signs that the order found belongs to the method or to the unit cell, and not to the model."""

import numpy as np

from tnsp_gpu.job.cautions.evidence import Evidence
from tnsp_gpu.job.input.schema import Evolution
from tnsp_gpu.physics.product_states import is_frustrated
from tnsp_gpu.physics.symmetries import ANY_ANGLE, forbidden_moments

_NO_ORDER, _WEAK, _FULL = 2e-3, 0.5, 0.999  # as shares of the spin


def weak_order(evidence: Evidence) -> str | None:
    """Small bonds favour a broken symmetry, since that costs less entanglement."""
    found, lattice, model = evidence.measured, evidence.problem.lattice, evidence.problem.model
    if found is None or not (evidence.is_ground_state and evidence.is_bulk):
        return None
    if not isinstance(evidence.changes[0][0], Evolution):
        return None
    spins = evidence.spins
    cure = "run several values of bond_dim, and trust only what does not fall with it"
    if lattice.kind == "chain" and np.linalg.norm(spins, axis=1).min() < _FULL:
        moment = forbidden_moments(model, spins, ANY_ANGLE)
        if moment > _NO_ORDER:
            return (
                f"the moment of {moment * model.spin:.3g} breaks a continuous symmetry, which no "
                f"chain does: it and the correlation length are artefacts of a finite D; {cure}"
            )
    moment = forbidden_moments(model, spins)
    if not _NO_ORDER < moment < _WEAK:
        return None
    method = "the simple update" if evidence.is_planar else "a finite D"
    return (
        f"the ordered moment of {moment * model.spin:.3g} is weak, as near a critical point, where "
        f"{method} overstates order and can show some that is not there; {cure}"
    )


def kagome_crystal(evidence: Evidence) -> str | None:
    """On kagome, product states of many periods are equally low, so they cannot tell the cell."""
    lattice, model = evidence.problem.lattice, evidence.problem.model
    if not (lattice.kind == "kagome" and lattice.is_infinite and evidence.is_ground_state):
        return None
    is_small = any(length % 3 for length in lattice.size)
    if not (is_small or model.site_operator.any()) or not is_frustrated(lattice.kind, model):
        return None
    cell = f"the unit cell {list(lattice.size)} may not hold the state: " * is_small
    return (
        f"{cell}frustrated kagome magnets form crystals on their hexagons, above all in a field. "
        "These need size = [3, 3], and the simple update misses them even there; "
        "check by dmrg on a cylinder"
    )
