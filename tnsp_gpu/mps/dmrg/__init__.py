"""The density matrix renormalisation group, for open-ended and for periodic states."""

from tnsp_gpu.mps.dmrg.driver import DMRGSweep, dmrg

__all__ = ["DMRGSweep", "dmrg"]
