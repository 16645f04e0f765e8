"""Other states to hold a converged one against.

Sweeps change a state a little at a time. They cannot turn over a large domain, they keep to
the sector of a conserved quantity once the state has settled in one, and they do not restore a
symmetry that it has broken. The models here are reduced: their operators are of order 1.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from math import exp, log
from typing import NamedTuple

import numpy as np

from tnsp_gpu.mps import environments, gauge
from tnsp_gpu.mps.dmrg import symmetries
from tnsp_gpu.mps.dmrg.open_chain import width
from tnsp_gpu.mps.mpo import entering, operator_nodes
from tnsp_gpu.mps.site_order import Line
from tnsp_gpu.physics import Model
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.physics.product_states import best_product_state
from tnsp_gpu.tensor import Tensor, concatenate, zeros

_NEGLIGIBLE = 1e-10
_SYMMETRIC, _SAME_STATE = 0.995, 0.999  # overlaps with an image, and with a rival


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
    model: Model, nodes: Sequence[Tensor], closed: bool, may_be_trapped: bool
) -> Iterator[list[Tensor]]:
    """The state with one spin raised or lowered along the field, if that changes its sector.

    Without such a field, a state that `may_be_trapped` by some other quantum number is given an
    operator that has no symmetry.
    """
    steps = _sector_steps(model)
    if may_be_trapped and not steps:
        steps = [np.random.default_rng(0).standard_normal((model.dimension,) * 2).astype(complex)]
    middle = len(nodes) // 2
    for step in steps:
        kicked = list(nodes)
        kicked[middle] = symmetries.acted_on(nodes[middle], step)
        try:
            yield gauge.orthogonalised(kicked, "left", closed)[0]
        except ArithmeticError:  # the spin is as high, or as low, as it can be
            continue


class Image(NamedTuple):
    """One of `symmetries.images`, and the sign with which to add it."""

    number: int
    sign: int


def best_image(line: Line, model: Model, nodes: Sequence[Tensor], gain: float) -> Image | None:
    """The one whose sum with the state is lowest in energy, if that is by more than `gain`."""
    operators = operator_nodes(line, model, nodes[0].dtype, nodes[0].device)
    log_norm, _, energy = _matrix_elements(nodes, operators, nodes)
    best = None
    for number, image in enumerate(symmetries.images(line, model, nodes)):
        log_size, phase, coupling = _matrix_elements(nodes, operators, image)
        size = exp(log_size - log_norm)
        if abs(size * phase) > _SYMMETRIC:
            continue
        for sign in (1, -1):
            weight = sign * size
            lowering = -weight * (coupling - energy * phase).real / (1 + weight * phase.real)
            if lowering > gain:
                best, gain = Image(number, sign), lowering
    return best


def symmetrised(line: Line, model: Model, nodes: Sequence[Tensor], image: Image) -> list[Tensor]:
    """The sum of a state and its image, with links of up to twice the size."""

    def image_of(state: Sequence[Tensor]) -> list[Tensor]:
        return next(islice(symmetries.images(line, model, state), image.number, None))

    added, size = image_of(nodes), width(nodes)
    if not line.closed and added[0].dim("left") > 1:
        # Unfolding enlarges every link by the size of a site.
        narrow = gauge.cut(nodes, max(2 * size // model.dimension, 1), closed=False)
        added = gauge.cut(gauge.unfolded(image_of(narrow)), size, closed=False)
    added[0] = added[0] * image.sign
    return gauge.orthogonalised(_added(nodes, added, line.closed), "left", line.closed)[0]


def is_same_state(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    """Whether a rival has come back to the state that it was made from."""
    norms = sum(environments.overlap(nodes, nodes).log_magnitude for nodes in (first, second))
    return environments.overlap(first, second).log_magnitude - norms / 2 > log(_SAME_STATE)


def _matrix_elements(
    bras: Sequence[Tensor], operators: Sequence[Tensor], kets: Sequence[Tensor]
) -> tuple[float, complex, complex]:
    """The logarithm of a factor, and the ⟨bra|ket⟩ and ⟨bra|H|ket⟩ that it multiplies."""
    scale = gauge.Scale()
    environment = entering(environments.edge(kets[0], bras[0], "left"), operators[0], "left")
    for bra, operator, ket in zip(bras, operators, kets, strict=True):
        environment = scale.divide(environments.extended(environment, ket, "right", operator, bra))
    overlap, *_, coupling = environment.trace({"end.ket": "ket", "end.bra": "bra"}).numpy().tolist()
    size = abs(overlap) or 1.0
    return scale.log() + log(size), overlap / size, coupling / size


def _added(first: Sequence[Tensor], second: Sequence[Tensor], closed: bool) -> list[Tensor]:
    """The sum of two states, whose tensors are blocks on the diagonal."""
    nodes = []
    for upper, lower in zip(first, second, strict=True):
        legs = {"left": lower.dim("left"), "right": upper.dim("right"), "phys": upper.dim("phys")}
        corner = zeros(legs, dtype=upper.dtype, device=upper.device)
        upper = upper.enlarge({"right": upper.dim("right") + lower.dim("right")})
        nodes.append(concatenate([upper, concatenate([corner, lower], "right")], "left"))
    if not closed:
        nodes[0] = nodes[0].sum("left").expand("left")
        nodes[-1] = nodes[-1].sum("right").expand("right")
    return nodes


def _sector_steps(model: Model) -> list[Matrix]:
    field = model.site_operator.real if model.is_real else model.site_operator
    values, basis = np.linalg.eigh(field)
    if np.ptp(values) <= _NEGLIGIBLE:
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
