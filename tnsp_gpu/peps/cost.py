"""Predicting work and memory from a state's shape, before the state exists."""

from math import prod
from typing import NamedTuple, Self

import numpy as np

from tnsp_gpu.backend import DType
from tnsp_gpu.peps.pess import PESS, is_spoke
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Lattice


class Cost(NamedTuple):
    flops: int
    peak_bytes: int
    """Beyond the state that the method is given."""


class StateShape(NamedTuple):
    ansatz: str
    lattice: Lattice
    bond_sizes: tuple[int, ...]
    """For each of the lattice's bonds, in the state's form with one tensor for each site."""
    phys_dim: int
    dtype: DType

    @classmethod
    def of(cls, state: NetworkState) -> Self:
        sizes = tuple(weight.size for weight in state.as_peps().weights)
        return cls(state.ansatz, state.lattice, sizes, state.phys_dim, state.dtype)

    @classmethod
    def uniform(
        cls, ansatz: str, lattice: Lattice, bond_dim: int, phys_dim: int, dtype: DType
    ) -> Self:
        """The largest state of this bond dimension."""
        carried = (ansatz != PESS.ansatz or is_spoke(lattice, bond) for bond in lattice.bonds)
        return cls(ansatz, lattice, tuple(bond_dim if c else 1 for c in carried), phys_dim, dtype)

    @property
    def bond_dim(self) -> int:
        return max(self.bond_sizes, default=1)

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    @property
    def flops_per_product(self) -> int:
        return 8 if self.dtype.kind == "c" else 2

    @property
    def state_bytes(self) -> int:
        sizes = (prod(self.bond_sizes[end.bond] for end in ends) for ends in self.lattice.ends)
        return sum(sizes) * self.phys_dim * self.itemsize

    def in_double_precision(self) -> Self:
        return self._replace(dtype=np.result_type(self.dtype, np.float64))
