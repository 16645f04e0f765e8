"""Labelled tensors and tensor network states on CPUs and CUDA GPUs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tnsp_gpu._version import __version__

if TYPE_CHECKING:
    from tnsp_gpu.api import load, measure
    from tnsp_gpu.backend import DecompositionError, DeviceError, NonFiniteError, OutOfMemoryError
    from tnsp_gpu.interop import TNSPFileError, from_quimb, read_tnsp, to_quimb, write_tnsp
    from tnsp_gpu.job import JobError, run
    from tnsp_gpu.mps import (
        MPO,
        MPS,
        MPSMeasurement,
        PeriodicMPS,
        PurifiedMPS,
    )
    from tnsp_gpu.mps.dmrg import DMRGSweep, dmrg
    from tnsp_gpu.mps.tebd import TEBDSweep, ThermalSweep, tebd, thermal
    from tnsp_gpu.networks import Measurement, Snapshot, StateFileError
    from tnsp_gpu.peps import PEPS, PESS, Sweep, simple_update
    from tnsp_gpu.peps.sampling import GradientSweep, SampledMeasurement, SamplingError, gradient
    from tnsp_gpu.physics import Lattice, Model, Term, spin_operator
    from tnsp_gpu.tensor import (
        SVD,
        ContractionCost,
        ConvergenceWarning,
        DTypeError,
        Eigenpairs,
        LegError,
        Tensor,
        arnoldi,
        concatenate,
        contract,
        contraction_cost,
        diagonal,
        direct_product,
        eig,
        eigh,
        expm,
        identity,
        inner,
        inv,
        lanczos,
        lq,
        ones,
        qr,
        random,
        randomized_svd,
        stack,
        svd,
        zeros,
    )

__all__ = [
    "MPO",
    "MPS",
    "PEPS",
    "PESS",
    "SVD",
    "ContractionCost",
    "ConvergenceWarning",
    "DMRGSweep",
    "DTypeError",
    "DecompositionError",
    "DeviceError",
    "Eigenpairs",
    "GradientSweep",
    "JobError",
    "Lattice",
    "LegError",
    "MPSMeasurement",
    "Measurement",
    "Model",
    "NonFiniteError",
    "OutOfMemoryError",
    "PeriodicMPS",
    "PurifiedMPS",
    "SampledMeasurement",
    "SamplingError",
    "Snapshot",
    "StateFileError",
    "Sweep",
    "TEBDSweep",
    "TNSPFileError",
    "Tensor",
    "Term",
    "ThermalSweep",
    "__version__",
    "arnoldi",
    "concatenate",
    "contract",
    "contraction_cost",
    "diagonal",
    "direct_product",
    "dmrg",
    "eig",
    "eigh",
    "expm",
    "from_quimb",
    "gradient",
    "identity",
    "inner",
    "inv",
    "lanczos",
    "load",
    "lq",
    "measure",
    "ones",
    "qr",
    "random",
    "randomized_svd",
    "read_tnsp",
    "run",
    "simple_update",
    "spin_operator",
    "stack",
    "svd",
    "tebd",
    "thermal",
    "to_quimb",
    "write_tnsp",
    "zeros",
]

# A layer loads when one of its names is first used, so a program pays only for what it needs.
_LAYERS = (
    "backend",
    "tensor",
    "physics",
    "networks",
    "peps",
    "peps.sampling",
    "mps",
    "mps.dmrg",
    "mps.tebd",
    "api",
    "job",
    "interop",
)


def __getattr__(name: str) -> Any:
    if name == "classic":
        return import_module(f"{__name__}.classic")
    if name in __all__:
        for layer in _LAYERS:
            module = import_module(f"{__name__}.{layer}")
            if name in module.__all__:
                globals()[name] = value = getattr(module, name)
                return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
