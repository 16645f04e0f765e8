"""Where the chains start, and the total Sz that they keep."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.peps.gauge import balanced, is_skewed
from tnsp_gpu.peps.state import PEPS
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.tensor import normalise, stack

_SHARPNESS = 2.0  # independent draws stray further from the likely spins than the state does


def check_sector(asked: float | None, held: float | None, lattice: Lattice, model: Model) -> None:
    """Refuse to sample the sector `asked` of a state that is projected on `held`."""
    largest = lattice.site_count * model.spin
    for sector in (asked, held):
        if sector is not None and (not abs(sector) <= largest or (largest - sector) % 1):
            raise ValueError(
                f"{lattice.site_count} spins of {model.spin:g} cannot have total Sz = {sector:g}; "
                f"it runs from {-largest:g} to {largest:g} in steps of 1"
            )
    if asked is None:
        return
    if held not in (None, asked):
        raise ValueError(f"the state is projected on total Sz = {held:g}; leave sector out")
    if held is None and not model.conserves_sz:
        raise ValueError("the model does not conserve Sz; leave sector out")


def prepared(state: PEPS, model: Model, sector: float | None) -> tuple[PEPS, NDArray[np.float64]]:
    """The state in its sector and in a gauge fit for truncation, and its local probabilities."""
    check_sector(sector, state.sector, state.lattice, model)
    even = balanced(state).as_peps()
    probabilities = local_probabilities(even)
    sector = state.sector if sector is None else sector
    if sector is None and model.conserves_sz:
        sector = likeliest_sector(probabilities, model)
    if is_skewed(state):
        state = even
    nodes = tuple(normalise(node)[0] for node in state.nodes)
    return replace(state, nodes=nodes, log_scale=0.0, sector=sector), probabilities


def local_probabilities(state: PEPS) -> NDArray[np.float64]:
    """By site and spin, with the bond weights standing for the environment."""
    norms = []
    for site, (node, ends) in enumerate(zip(state.nodes, state.lattice.ends, strict=True)):
        roots = (state.weights[end.bond].sqrt().rename({"weight": end.leg}) for end in ends)
        norms.append(node.scale(*roots).norm(state.lattice.legs(site)))
    moduli = stack(norms, "site").numpy("site", "phys").astype(np.float64)
    squares = (moduli / moduli.max(1, keepdims=True)) ** 2
    return np.asarray(squares / squares.sum(1, keepdims=True))


def likeliest_sector(probabilities: NDArray[np.float64], model: Model) -> float:
    """The one nearest the state's mean; without a field, the smallest if that is as likely."""
    levels = model.spin - np.arange(model.dimension)
    means = probabilities @ levels
    spread = np.sqrt(max((probabilities @ levels**2 - means**2).sum(), 0))
    mean, largest = float(means.sum()), len(means) * model.spin
    has_field = np.ptp(model.site_operator.diagonal().real) > 0
    if abs(mean) <= spread and not has_field:
        return (largest % 1 if mean > -1e-9 else -(largest % 1)) + 0.0
    return largest - round(largest - mean)


def first_spins(
    probabilities: NDArray[np.float64], sector: float | None, noise: NDArray[Any]
) -> NDArray[np.int8]:
    """Likely configurations. `noise` is logistic, by chain and site.

    Every step of a spin down from the top gets a score. In a sector the best scores are taken, as
    many as it extra, and otherwise all that are positive.
    """
    sites, d = probabilities.shape
    above = np.cumsum(probabilities, 1)[:, :-1]
    below = np.cumsum(probabilities[:, ::-1], 1)[:, -2::-1]
    odds = np.log(np.maximum(below, 1e-300)) - np.log(np.maximum(above, 1e-300))
    scores = (_SHARPNESS * odds + noise[..., None]).reshape(len(noise), -1)
    if sector is None:
        taken = scores > 0
    else:
        order = np.argsort(np.argsort(-scores, axis=1), axis=1)
        taken = order < round(sites * (d - 1) / 2 - sector)
    return np.asarray(taken.reshape(len(noise), sites, d - 1).sum(2), np.int8)
