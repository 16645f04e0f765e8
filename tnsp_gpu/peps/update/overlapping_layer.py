"""Gates that meet the same tensor twice, in a unit cell that is too small to keep them apart."""

from collections.abc import Callable
from dataclasses import replace

from tnsp_gpu.peps.update.layer import Hamiltonian, Layer, Update
from tnsp_gpu.peps.update.stack import Stack
from tnsp_gpu.tensor import Tensor, concatenate


class OverlappingLayer:
    """Mapping one tensor at both ends of a gate applies the infinite line of gates in turn.

    A half step each way makes that symmetric, so that the sweep keeps its order of accuracy.
    """

    def __init__(self, layer: Callable[[bool], Layer[Stack]]) -> None:
        """`layer` is told whether to go backwards."""
        self._halves = layer(False), layer(True)
        self.gate_shape = self._halves[0].gate_shape

    def gates(self, hamiltonian: Hamiltonian, z: complex) -> tuple[Tensor, float]:
        gates, log_scale = self._halves[0].gates(hamiltonian, z / 2)
        return gates, 2 * log_scale

    def apply(self, stack: Stack, gates: Tensor, bond_dim: int) -> Update[Stack]:
        norms, dropped = [], []
        for half in self._halves:
            stack, divided, cut_off = half.apply(stack, gates, bond_dim)
            # Each of a site's maps was scaled as if it were the only one.
            excess = stack.sites.norm((*stack.slots.names, "phys"))
            stack = replace(stack, sites=stack.sites / excess)
            norms += [divided, excess.rename({"site": "bond"})]
            dropped.append(cut_off)
        return Update(stack, concatenate(norms, "bond"), concatenate(dropped, "bond"))
