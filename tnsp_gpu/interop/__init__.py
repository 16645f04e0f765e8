"""Tensors and states to and from other programs: the Fortran TNSPackage, and quimb."""

from tnsp_gpu.classic.textfile.lines import TNSPFileError
from tnsp_gpu.interop.fortran import read_tnsp, write_tnsp
from tnsp_gpu.interop.quimb import from_quimb, to_quimb

__all__ = ["TNSPFileError", "from_quimb", "read_tnsp", "to_quimb", "write_tnsp"]
