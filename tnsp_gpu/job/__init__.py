"""Job files: reading, planning and running them, and their results."""

from tnsp_gpu.job.loading import load
from tnsp_gpu.job.measuring import measure
from tnsp_gpu.job.runner import run
from tnsp_gpu.job.schema import JobError

__all__ = ["JobError", "load", "measure", "run"]
