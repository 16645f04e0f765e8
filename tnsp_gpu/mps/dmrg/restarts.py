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

from tnsp_gpu.mps import gauge
from tnsp_gpu.mps.dmrg.open_chain import width
from tnsp_gpu.mps.dmrg.tuning import TUNING
from tnsp_gpu.mps.environments import edge, extended, overlap
from tnsp_gpu.mps.mpo import COMPLETE, NOT_STARTED, entering, operator_nodes
from tnsp_gpu.mps.site_order import Line
from tnsp_gpu.mps.state import is_ring
from tnsp_gpu.physics import Model
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.physics.product_states import best_product_state
from tnsp_gpu.physics.symmetries import sector_steps, spin_flips
from tnsp_gpu.tensor import Tensor, concatenate, contract
from tnsp_gpu.tensor.resizing import resized


def best_product(line: Line, model: Model, like: Tensor) -> tuple[list[Tensor], float]:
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
    steps = sector_steps(model)
    if may_be_trapped and not steps:
        steps = [np.random.default_rng(0).standard_normal((model.dimension,) * 2).astype(complex)]
    middle = len(nodes) // 2
    for step in steps:
        kicked = list(nodes)
        kicked[middle] = _acted_on(nodes[middle], step)
        try:
            yield gauge.orthogonalised(kicked, "left", closed)[0]
        except ArithmeticError:  # the spin is as high, or as low, as it can be
            continue


class Image(NamedTuple):
    """One of `_images`, and the sign with which to add it."""

    number: int
    sign: int


def best_image(line: Line, model: Model, nodes: Sequence[Tensor], gain: float) -> Image | None:
    """The one whose sum with the state is lowest in energy, if that is by more than `gain`."""
    operators = operator_nodes(line, model, nodes[0].dtype, nodes[0].device)
    log_norm, _, energy = _matrix_elements(nodes, operators, nodes)
    best = None
    for number, image in enumerate(_images(line, model, nodes)):
        log_size, phase, coupling = _matrix_elements(nodes, operators, image)
        size = exp(log_size - log_norm)
        if abs(size * phase) > TUNING.symmetric_overlap:
            continue
        for sign in (1, -1):
            weight = sign * size
            lowering = -weight * (coupling - energy * phase).real / (1 + weight * phase.real)
            if lowering > gain:
                best, gain = Image(number, sign), lowering
    return best


def symmetrised(line: Line, model: Model, nodes: Sequence[Tensor], image: Image) -> list[Tensor]:
    """The sum of a state and its image, with bonds of up to twice the size."""

    def image_of(state: Sequence[Tensor]) -> list[Tensor]:
        return next(islice(_images(line, model, state), image.number, None))

    added, size = image_of(nodes), width(nodes)
    if not line.closed and added[0].dim("left") > 1:
        # Unfolding enlarges every bond by the size of a site.
        narrow = gauge.cut(nodes, max(2 * size // model.dimension, 1), closed=False)
        added = gauge.cut(gauge.unfolded(image_of(narrow)), size, closed=False)
    added[0] = added[0] * image.sign
    return gauge.orthogonalised(_added(nodes, added, line.closed), "left", line.closed)[0]


def is_same_state(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    """Whether a trial has come back to the state that it was made from."""
    norms = sum(overlap(nodes, nodes).log_magnitude for nodes in (first, second))
    return overlap(first, second).log_magnitude - norms / 2 > log(TUNING.same_overlap)


def _matrix_elements(
    bras: Sequence[Tensor], operators: Sequence[Tensor], kets: Sequence[Tensor]
) -> tuple[float, complex, complex]:
    """The logarithm of a factor, and the ⟨bra|ket⟩ and ⟨bra|H|ket⟩ that it multiplies."""
    scale = gauge.Scale()
    environment = entering(edge(kets[0], bras[0], "left"), operators[0], "left")
    for bra, operator, ket in zip(bras, operators, kets, strict=True):
        environment = scale.divide(extended(environment, ket, "right", operator, bra))
    totals = environment.trace({"end.ket": "ket", "end.bra": "bra"}).numpy().tolist()
    size = abs(totals[NOT_STARTED]) or 1.0
    return scale.log() + log(size), totals[NOT_STARTED] / size, totals[COMPLETE] / size


def _added(first: Sequence[Tensor], second: Sequence[Tensor], closed: bool) -> list[Tensor]:
    """The sum of two states, in which each bond is the direct sum of theirs."""
    nodes = []
    for upper, lower in zip(first, second, strict=True):
        corner = resized(0 * lower, {"right": upper.dim("right")})
        upper = resized(upper, {"right": upper.dim("right") + lower.dim("right")})
        nodes.append(concatenate([upper, concatenate([corner, lower], "right")], "left"))
    if not closed:
        nodes[0] = nodes[0].sum("left").expand("left")
        nodes[-1] = nodes[-1].sum("right").expand("right")
    return nodes


def _images(line: Line, model: Model, nodes: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """With all spins turned by π, with the line reversed, and on a ring moved by one site.

    The last has a closing bond, even if the state has none.
    """
    for rotation in spin_flips(model, real=nodes[0].dtype.kind != "c"):
        yield [_acted_on(node, rotation) for node in nodes]
    yield [node.rename(gauge.OPPOSITE) for node in reversed(nodes)]
    if is_ring(line.lattice):
        yield [*nodes[1:], nodes[0]]


def _acted_on(node: Tensor, matrix: Matrix) -> Tensor:
    values = matrix if node.dtype.kind == "c" else matrix.real
    operator = Tensor(values, ("phys", "in"), dtype=node.dtype, device=node.device)
    return contract(node.rename({"phys": "in"}), operator)
