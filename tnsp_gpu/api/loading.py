"""States of any ansatz, from files and checkpoints."""

import os

from tnsp_gpu.backend import get_backend
from tnsp_gpu.mps import MPS, PeriodicMPS, PurifiedMPS
from tnsp_gpu.networks import Snapshot, State
from tnsp_gpu.networks.statefile import PathLike, StateFileError, read_state
from tnsp_gpu.peps import PEPS, PESS
from tnsp_gpu.physics import Lattice

ANSATZ_CLASSES: dict[str, type[PEPS | PESS | MPS | PeriodicMPS | PurifiedMPS]] = {
    cls.ansatz: cls for cls in (PEPS, PESS, MPS, PeriodicMPS, PurifiedMPS)
}


def load(path: PathLike, device: str = "cpu") -> PEPS | PESS | MPS | PeriodicMPS | PurifiedMPS:
    """The state that `state.save(path)` or a job wrote."""
    record = read_state(path, get_backend(device).device)
    if record.ansatz not in ANSATZ_CLASSES:
        raise StateFileError(
            f"{os.fspath(path)} holds a state of the unknown ansatz {record.ansatz!r}; "
            "upgrade tnsp-gpu"
        )
    try:
        return ANSATZ_CLASSES[record.ansatz](*record[1:])._require_usable()
    except (ValueError, TypeError) as error:
        raise StateFileError(f"{os.fspath(path)} is damaged: {error}") from None


def state_to_snapshot(state: State) -> Snapshot:
    values = {"ansatz": state.ansatz, "log_scale": state.log_scale, "sector": state.sector}
    return Snapshot(values, {"nodes": state.nodes, "weights": state.weights})


def state_from_snapshot(parts: Snapshot, lattice: Lattice) -> State:
    """With its tensors in C order, as a state file has them."""
    values, tensors = parts
    nodes, weights = (tuple(t.contiguous() for t in tensors[key]) for key in ("nodes", "weights"))
    cls = ANSATZ_CLASSES[values["ansatz"]]
    return cls(lattice, nodes, weights, values["log_scale"], values["sector"])
