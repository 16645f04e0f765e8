"""Matrix product states, and the methods that optimise, evolve and measure them."""

from tnsp_gpu.mps.costs import cost
from tnsp_gpu.mps.evolution import TEBDSweep, ThermalSweep, tebd, thermal
from tnsp_gpu.mps.measuring import MPSMeasurement
from tnsp_gpu.mps.mpo import MPO
from tnsp_gpu.mps.series import Observables
from tnsp_gpu.mps.state import MPS, LineState, PeriodicMPS, PurifiedMPS
from tnsp_gpu.mps.suitability import objection
from tnsp_gpu.mps.variational import DMRGSweep, dmrg

__all__ = [
    "MPO",
    "MPS",
    "DMRGSweep",
    "LineState",
    "MPSMeasurement",
    "Observables",
    "PeriodicMPS",
    "PurifiedMPS",
    "TEBDSweep",
    "ThermalSweep",
    "cost",
    "dmrg",
    "objection",
    "tebd",
    "thermal",
]
