"""Which method can take which state, lattice and model."""

from tnsp_gpu.mps.site_order import Line
from tnsp_gpu.mps.state import MPS, LineState, PeriodicMPS, PurifiedMPS, why_lattice_unsupported
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.spelling import choose

METHODS = ("dmrg", "tebd", "thermal", "measure")
KINDS: dict[str, type[LineState]] = {kind.ansatz: kind for kind in (MPS, PeriodicMPS, PurifiedMPS)}


def why_unsupported(ansatz: str, lattice: Lattice, model: Model, method: str) -> str | None:
    """Why `method` cannot be used, with what to do instead; None if it can."""
    ansatz, method = choose(ansatz, KINDS, "ansatz"), choose(method, METHODS, "method")
    if reason := why_lattice_unsupported(ansatz, lattice):
        return reason
    if method == "thermal" and ansatz != PurifiedMPS.ansatz:
        return f"thermal cools a purified state, not {ansatz!r}; use PurifiedMPS"
    if method == "dmrg" and ansatz == PurifiedMPS.ansatz:
        return "dmrg finds a pure state, so it cannot go on from a purified one; use ansatz 'mps'"
    if method == "dmrg" and lattice.is_infinite:
        return f"dmrg needs a finite lattice, not {lattice}; use tebd"
    if 2 in model.pair_operators:
        try:
            Line.narrowest(lattice).shortened().lattice.pairs(2)
        except ValueError as error:
            return f"the model has terms of range 2, but {error}"
    if method in ("tebd", "thermal") and (roomy := room_for_gates(lattice, model)) != lattice:
        reach = max(model.pair_operators, default=1)
        return (
            f"{method} cannot apply terms of range {reach} on {lattice}, where a gate would meet "
            f"its own copy; use size = {list(roomy.size)}"
        )
    return None


def room_for_gates(lattice: Lattice, model: Model) -> Lattice:
    """The lattice itself, unless it is an infinite chain with a cell no longer than a term."""
    reach = max(model.pair_operators, default=1)
    if lattice.kind == "chain" and lattice.is_infinite and lattice.site_count <= reach:
        return Lattice("chain", [2 * reach], "infinite")
    return lattice


def require_suitable(state: LineState, model: Model, method: str) -> None:
    if not isinstance(state, LineState):
        raise TypeError(f"{method} needs a matrix product state, not {type(state).__name__}")
    state._require_spin(model)
    if reason := why_unsupported(state.ansatz, state.lattice, model, method):
        raise ValueError(reason)
