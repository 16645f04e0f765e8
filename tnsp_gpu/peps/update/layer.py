"""What the simple update needs from a state and from a layer of gates."""

from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.tensor import Tensor


class Stacked(Protocol):
    """A state in the batched form that its layers act on."""

    def fingerprint(self) -> tuple[Tensor, ...]: ...
    def tensors(self) -> tuple[Tensor, ...]: ...
    def narrowed(self, width: int) -> Self: ...
    def unpack(self, log_scale: float) -> NetworkState: ...


S = TypeVar("S", bound=Stacked)


class Update(NamedTuple, Generic[S]):
    stack: S
    norms: Tensor
    """On a leg "bond": the factors that were divided out of the wave function."""
    dropped: Tensor
    """On a leg "bond": the norm that each truncation cut off, relative to what it kept."""


class Layer(Protocol[S]):
    """Terms of the Hamiltonian that share no site, so that their gates commute."""

    def gates(self, z: complex) -> tuple[Any, float]:
        """exp(−z h) in the form that `apply` takes, and the logarithm divided out of it."""

    def apply(self, stack: S, gates: Any, bond_dim: int) -> Update[S]: ...
