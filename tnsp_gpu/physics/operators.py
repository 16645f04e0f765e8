"""Spin operators as host matrices. Index 0 is the state of largest Sz."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.spelling import choose

Matrix: TypeAlias = NDArray[np.complex128]

OPERATORS = ("Sx", "Sy", "Sz", "Sp", "Sm", "X", "Y", "Z")
MAX_SPIN = 8


def spin_dimension(spin: float) -> int:
    if not 0 < spin <= MAX_SPIN or 2 * spin != int(2 * spin):
        raise ValueError(f"spin is one of 0.5, 1, 1.5, ... up to {MAX_SPIN}, not {spin}")
    return int(2 * spin) + 1


def spin_operator(name: str, spin: float = 0.5) -> Matrix:
    """Sx, Sy, Sz, the ladder operators Sp and Sm, or the Pauli matrices X, Y and Z."""
    name = choose(name, OPERATORS, "operator")
    m = spin - np.arange(spin_dimension(spin))
    if name in ("X", "Y", "Z"):
        if spin != 0.5:
            raise ValueError(
                f"{name} is a Pauli matrix, for spin 0.5; for spin {spin:g} use S{name.lower()}"
            )
        return 2 * spin_operator("S" + name.lower())
    raising = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    matrices = {
        "Sx": (raising + raising.T) / 2,
        "Sy": (raising - raising.T) / 2j,
        "Sz": np.diag(m),
        "Sp": raising,
        "Sm": raising.T,
    }
    return np.array(matrices[name], np.complex128)
