"""Projected entangled pair and simplex states, their evolution and their measurement."""

from tnsp_gpu.peps.pess import PESS
from tnsp_gpu.peps.state import PEPS
from tnsp_gpu.peps.update.simple import Sweep, simple_update

__all__ = ["PEPS", "PESS", "Sweep", "simple_update"]
