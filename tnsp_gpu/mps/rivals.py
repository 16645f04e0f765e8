"""Other states to hold a converged one against.

Sweeps change a state a little at a time. They cannot turn over a large domain, and they keep to
the sector of a conserved quantity once the state has settled in one.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from tnsp_gpu.mps import gauge
from tnsp_gpu.mps.line import Line
from tnsp_gpu.physics import Model
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.physics.product_states import best_product_state
from tnsp_gpu.tensor import Tensor, contract

_NEGLIGIBLE = 1e-10


def product_rival(line: Line, model: Model, like: Tensor) -> tuple[list[Tensor], float]:
    """The best product state, and its energy."""
    vectors = best_product_state(line.lattice, model, real=like.dtype.kind != "c")
    energy = np.einsum("si,ij,sj->", vectors.conj(), model.site_operator, vectors)
    for distance, operator in model.pair_operators.items():
        if pairs := [pair.sites for pair in line.lattice.pairs(distance)]:
            first, second = vectors[np.transpose(pairs)]
            both = (first[:, :, None] * second[:, None, :]).reshape(len(pairs), -1)
            energy += np.einsum("ni,ij,nj->", both.conj(), operator, both)
    rows = Tensor(vectors, ("site", "phys"), dtype=like.dtype, device=like.device)
    nodes = [rows.select({"site": site}).expand("left", "right") for site in line.sites]
    return nodes, float(energy.real)


def neighbouring_sectors(
    model: Model, nodes: Sequence[Tensor], closed: bool
) -> Iterator[list[Tensor]]:
    """The state with one spin raised or lowered along the field, if that changes its sector."""
    middle = len(nodes) // 2
    for step in _sector_steps(model):
        matrix = step if nodes[0].dtype.kind == "c" else step.real
        operator = Tensor(matrix, ("phys", "in"), dtype=nodes[0].dtype, device=nodes[0].device)
        kicked = list(nodes)
        kicked[middle] = contract(nodes[middle].rename({"phys": "in"}), operator)
        try:
            yield gauge.orthogonalised(kicked, "left", closed)[0]
        except ArithmeticError:  # the spin is as high, or as low, as it can be
            continue


def _sector_steps(model: Model) -> list[Matrix]:
    field = model.site_operator.real if model.is_real else model.site_operator
    values, basis = np.linalg.eigh(field)
    if np.ptp(values) <= _NEGLIGIBLE * model.energy_scale:
        return []
    levels = np.arange(model.dimension)
    totals, turn = np.add.outer(levels, levels).ravel(), np.kron(basis, basis)
    changes = set()
    for operator in model.pair_operators.values():
        acts = np.abs(turn.conj().T @ operator @ turn) > _NEGLIGIBLE * np.abs(operator).max()
        changes |= set(np.subtract.outer(totals, totals)[acts].tolist())
    step = basis[:, 1:] @ basis[:, :-1].conj().T
    if changes <= {0}:
        return [step, step.conj().T]
    return [] if any(change % 2 for change in changes) else [step + step.conj().T]
