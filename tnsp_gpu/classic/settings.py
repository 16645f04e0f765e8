"""What a Fortran program holds globally: the random generator, and here also the device."""

from dataclasses import dataclass
from operator import index

import numpy as np

from tnsp_gpu.backend import get_backend
from tnsp_gpu.backend.ranks import ranks_of


@dataclass
class _Settings:
    device: str = "cpu"
    seed: int = 0
    generator: np.random.Generator | None = None


_settings = _Settings()


def set_device(device: str) -> None:
    """Make new tensors on "cpu", "cuda" or "cuda:N". Results stay where their operands are."""
    _settings.device = get_backend(device).device


def get_device() -> str:
    return _settings.device


def set_seed(seed: int) -> None:
    """0 picks a seed at random. Each MPI rank derives a stream of its own."""
    _settings.seed = index(seed) or int(np.random.default_rng().integers(1, 2**31))
    _settings.generator = None


def out_randomseed() -> int:
    """The seed with which `set_seed` repeats this run."""
    if not _settings.seed:
        set_seed(0)
    return _settings.seed


def randomnumber() -> float:
    """Uniform in [0, 1)."""
    return generator().random()


def generator() -> np.random.Generator:
    if _settings.generator is None:
        _settings.generator = np.random.default_rng([ranks_of().rank, out_randomseed() % 2**64])
    return _settings.generator
