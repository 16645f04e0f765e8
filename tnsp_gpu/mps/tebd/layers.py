"""The Hamiltonian as layers of terms that do not overlap, and the gates that apply a layer.

A term on distant sites is applied by exchanging the first with its neighbour until the two meet,
and then taking it back.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnsp_gpu.mps.site_order import Line, Span
from tnsp_gpu.mps.tebd.update import Chain
from tnsp_gpu.physics import Model
from tnsp_gpu.physics.colouring import colour
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.physics.trotter import gates
from tnsp_gpu.tensor import Tensor, contract

_GATE_LEGS = ("n", "phys", "next.phys", "in", "next.in")


class Gates(NamedTuple):
    tensor: Tensor
    log_scale: float
    """What was divided out of them."""


class Layer:
    """Terms on spans of one length."""

    def __init__(self, spans: Sequence[Span], hamiltonians: Matrix, like: Tensor) -> None:
        self.starts, self.reach = [span.start for span in spans], spans[0].stop - spans[0].start
        self.hamiltonians = hamiltonians
        self._dtype, self._device, self._d = like.dtype, like.device, like.dim("phys")
        self._gates: dict[complex, Gates] = {}

    def gates(self, z: complex) -> Gates:
        """exp(−z h) for each term."""
        if z not in self._gates:
            matrices, removed = gates(self.hamiltonians, z)
            self._gates = dict(list(self._gates.items())[-3:])
            self._gates[z] = Gates(self._on_device(matrices), removed)
        return self._gates[z]

    def apply(self, chain: Chain, z: complex, bond_dim: int) -> None:
        tensor, removed = self.gates(z)
        chain.log_scale += removed
        if not self.reach:  # the only site of its lattice
            node = contract(chain.nodes[0].rename({"phys": "in"}), tensor.squeeze("n"))
            if not (norm := node.norm()):
                raise ArithmeticError("the evolution lost the state's norm; use a smaller step")
            chain.nodes[0] = node.permute(chain.nodes[0].names) / norm  # type: ignore[arg-type]
            chain.log_scale += float(np.log(norm))
            return
        way = range(self.reach - 1)
        for step in (*way, self.reach - 1, *reversed(way)):
            bonds = [(start + step) % len(chain.nodes) for start in self.starts]
            for batch in chain.batches(bonds):
                acting = None if step in way else tensor.take("n", batch)
                chain.update([bonds[n] for n in batch], acting, bond_dim)

    def _on_device(self, matrices: Matrix) -> Tensor:
        legs = _GATE_LEGS if self.reach else ("n", "phys", "in")
        array = matrices.reshape(-1, *[self._d] * (len(legs) - 1))
        return Tensor(array, legs, dtype=self._dtype, device=self._device)


def layers_of(line: Line, model: Model, like: Tensor) -> list[Layer]:
    """From the shortest terms to the longest, which a sweep of second order applies only once."""
    count = line.lattice.site_count
    if count == 1:
        return [Layer([Span(0, 0)], model.site_operator[None], like)]
    terms = line.hamiltonians(model)
    spans = sorted(terms, key=lambda span: span.stop - span.start)
    covered = [[position % count for position in range(start, stop + 1)] for start, stop in spans]
    members = [[spans[n] for n in group] for group in colour(covered, list(map(len, covered)))]
    return [Layer(group, np.array([terms[span] for span in group]), like) for group in members]
