"""Predicting work and memory from a state's shape, before the state exists."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from tnsp_gpu.backend import DType
from tnsp_gpu.peps.pess import PESS, is_spoke, spokes
from tnsp_gpu.peps.state import PEPS, NetworkState
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import ones

HOST_ITEMSIZE = 16
"""Hamiltonians and density matrices are complex, in double precision."""

_CACHE_BYTES = 1_000_000  # plans of contractions, and NumPy's buffers
_BYTES_PER_SITE_OR_BOND = 1500


def answer_bytes(pairs: int, phys_dim: int) -> int:
    """The density matrices of `pairs` pairs, with the copies made in normalising them."""
    return pairs * (5 * phys_dim**4 * HOST_ITEMSIZE + 500)


class StateShape(NamedTuple):
    ansatz: str
    lattice: Lattice
    largest: tuple[int, ...]
    """The largest bond of each direction, in the state's form with one tensor for each site."""
    phys_dim: int
    dtype: DType
    sector: float | None = None
    """The total Sz that the state is to be projected on."""
    distinct_cells: int | None = None
    """How many cells of an infinite state differ, if that is known."""
    is_c4v: bool = False
    uneven: tuple[int, ...] = ()
    """The size of every bond, if some are smaller. Otherwise no bond need ever be listed."""

    @classmethod
    def of(cls, state: NetworkState) -> Self:
        weights = state.bond_weights() if isinstance(state, PESS) else state.weights
        sizes = tuple(weight.size for weight in weights)
        largest = [1] * len(state.lattice._links(1))
        for bond, size in zip(state.lattice.bonds, sizes, strict=True):
            largest[bond.direction] = max(size, largest[bond.direction])
        even = cls(
            state.ansatz, state.lattice, (*largest,), state.phys_dim, state.dtype, state.sector
        )
        return even if even.bond_sizes == sizes else even._replace(uneven=sizes)

    @classmethod
    def uniform(
        cls,
        ansatz: str,
        lattice: Lattice,
        bond_dim: int,
        phys_dim: int,
        dtype: DType,
        sector: float | None = None,
    ) -> Self:
        """The largest state of this bond dimension."""
        carried = (ansatz != PESS.ansatz or is_spoke(link) for link in lattice._links(1))
        sizes = tuple(bond_dim if c else 1 for c in carried)
        return cls(ansatz, lattice, sizes, phys_dim, dtype, sector)

    def on(self, lattice: Lattice) -> Self:
        """On another lattice of this kind. Each bond has the largest size of its direction."""
        return self._replace(lattice=lattice, uneven=())

    def sample(self, length: int) -> Self:
        """On a lattice with the same boundary and at most `length` cells along each axis."""
        lattice = self.lattice
        if max(lattice.size) <= length:
            return self
        return self.on(
            Lattice(lattice.kind, [min(n, length) for n in lattice.size], lattice.boundary)
        )

    def state(self, device: str) -> NetworkState:
        """A state of these sizes, whose elements are 1. It is meant for the device of a trace."""
        lattice, sizes = self.lattice, self.bond_sizes
        kind = PESS if self.ansatz == PESS.ansatz else PEPS
        if kind is PESS:
            by_end = {
                (b.second, b.second_leg): n for b, n in zip(lattice.bonds, sizes, strict=True)
            }
            ends = spokes(lattice)
            sizes = tuple(by_end.get((site, f"{leg}_a"), self.bond_dim) for site, leg, _, _ in ends)
        shapes = kind._shapes(lattice, sizes, self.phys_dim)
        nodes = [ones(shape, dtype=self.dtype, device=device) for shape in shapes]
        return replace(kind._unweighted(lattice, nodes), sector=self.sector)

    @property
    def bond_dim(self) -> int:
        return max(self.largest) if self.lattice._pair_count(1) else 1

    @property
    def bond_sizes(self) -> tuple[int, ...]:
        return self.uneven or tuple(self.largest[bond.direction] for bond in self.lattice.bonds)

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def flops_per_product(self) -> int:
        return 8 if self.is_complex else 2

    @property
    def object_bytes(self) -> int:
        """What a method needs for Python's objects, whatever the size of the tensors."""
        count = self.lattice.site_count + self.lattice._pair_count(1)
        return _CACHE_BYTES + count * _BYTES_PER_SITE_OR_BOND

    @property
    def state_bytes(self) -> int:
        return _elements(self) * self.phys_dim * self.itemsize

    def site_elements(self) -> list[int]:
        """For one value of the spin."""
        elements = [1] * self.lattice.site_count
        for bond, size in zip(self.lattice.bonds, self.bond_sizes, strict=True):
            elements[bond.first] *= size
            elements[bond.second] *= size
        return elements

    def in_double_precision(self) -> Self:
        return self._replace(dtype=np.result_type(self.dtype, np.float64))


@lru_cache(maxsize=8)
def _elements(shape: StateShape) -> int:
    """Of three cells along an axis, the middle one stands for all that are at no edge."""
    sample, total = shape if shape.uneven else shape.sample(3), 0
    (rows, columns), part = shape.lattice.shape, sample.lattice
    for site, elements in enumerate(sample.site_elements()):
        row, column, _ = part.position(site)
        down, across = (
            (row == 1) * (rows - part.shape[0]),
            (column == 1) * (columns - part.shape[1]),
        )
        total += elements * (1 + down) * (1 + across)
    return total
