"""Matrix product states and their measurement. `dmrg` and `tebd` optimise and evolve them."""

from tnsp_gpu.mps.measuring import MPSMeasurement
from tnsp_gpu.mps.mpo import MPO
from tnsp_gpu.mps.state import MPS, LineState, PeriodicMPS, PurifiedMPS

__all__ = ["MPO", "MPS", "LineState", "MPSMeasurement", "PeriodicMPS", "PurifiedMPS"]
