"""Time-evolving block decimation: real time, imaginary time and cooling."""

from tnsp_gpu.mps.tebd.driver import TEBDSweep, ThermalSweep, tebd, thermal
from tnsp_gpu.mps.tebd.observables import Observables

__all__ = ["Observables", "TEBDSweep", "ThermalSweep", "tebd", "thermal"]
