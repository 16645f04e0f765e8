"""Reading a stored state of any ansatz."""

import os

from tnsp_gpu.backend import get_backend
from tnsp_gpu.networks.statefile import PathLike, StateFileError, read_state
from tnsp_gpu.peps import PEPS, PESS
from tnsp_gpu.peps.state import NetworkState

ANSATZ_CLASSES: dict[str, type[PEPS] | type[PESS]] = {cls.ansatz: cls for cls in (PEPS, PESS)}


def load(path: PathLike, device: str = "cpu") -> NetworkState:
    """The state that `state.save(path)` or a job wrote."""
    record = read_state(path, get_backend(device).device)
    if record.ansatz not in ANSATZ_CLASSES:
        raise StateFileError(
            f"{os.fspath(path)} holds a state of the unknown ansatz {record.ansatz!r}; "
            "upgrade tnsp-gpu"
        )
    try:
        return ANSATZ_CLASSES[record.ansatz](*record[1:]).require_usable()
    except (ValueError, TypeError) as error:
        raise StateFileError(f"{os.fspath(path)} is damaged: {error}") from None
