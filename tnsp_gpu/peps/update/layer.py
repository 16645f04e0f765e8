"""What the simple update needs from a layer of gates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, TypeVar

from tnsp_gpu.peps.update.stack import Stacked
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.physics.trotter import bond_hamiltonians
from tnsp_gpu.tensor import Tensor

S = TypeVar("S", bound=Stacked)


class Update(NamedTuple, Generic[S]):
    stack: S
    norms: Tensor
    """On a leg "bond": the factors that were divided out of the wave function."""
    dropped: Tensor
    """On a leg "bond": the norm that each truncation cut off, relative to what it kept."""


@dataclass(frozen=True)
class Hamiltonian:
    lattice: Lattice
    model: Model

    @cached_property
    def on_bonds(self) -> Matrix:
        return bond_hamiltonians(self.lattice, self.model)


class Layer(Protocol[S]):
    """Groups of sites that have none in common, so that their gates commute."""

    gate_shape: dict[str, int]
    """At most, for any Hamiltonian."""

    def gates(self, hamiltonian: Hamiltonian, z: complex) -> tuple[Tensor, float]:
        """exp(−z h) in the form that `apply` takes, and the logarithm divided out of it."""

    def apply(self, stack: S, gates: Tensor, bond_dim: int) -> Update[S]: ...
