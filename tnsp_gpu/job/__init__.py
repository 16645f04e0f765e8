"""Job files: reading, planning and running them, and their results."""

from tnsp_gpu.job.input.schema import JobError
from tnsp_gpu.job.running.runner import run

__all__ = ["JobError", "run"]
