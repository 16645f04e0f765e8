"""What a backend raises, whichever library failed underneath."""

import numpy as np


class DeviceError(ValueError):
    """A device is unknown or unusable, or operands are on different devices."""


class NonFiniteError(ValueError):
    """A decomposition was given NaN or infinity."""

    def __init__(self, message: str = "the input is not finite: it holds NaN or infinity") -> None:
        super().__init__(message)


class DecompositionError(np.linalg.LinAlgError):
    """A matrix is singular or not positive definite, or every driver failed on it."""


class OutOfMemoryError(MemoryError):
    """The work cannot fit in the memory that is allowed."""
