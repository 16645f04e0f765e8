"""What MPS and PEPS share: states and their files, measurements, costs and snapshots."""

from tnsp_gpu.networks.forecast import Cost, TooLargeError
from tnsp_gpu.networks.measurement import Measurement
from tnsp_gpu.networks.snapshot import Snapshot
from tnsp_gpu.networks.state import State
from tnsp_gpu.networks.statefile import StateFileError

__all__ = ["Cost", "Measurement", "Snapshot", "State", "StateFileError", "TooLargeError"]
