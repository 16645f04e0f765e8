"""The images of a state under operations that may leave the Hamiltonian as it is."""

from collections.abc import Iterator, Sequence

import numpy as np

from tnsp_gpu.mps.gauge import OPPOSITE
from tnsp_gpu.mps.site_order import Line
from tnsp_gpu.mps.state import is_ring
from tnsp_gpu.physics import Model
from tnsp_gpu.physics.operators import Matrix, spin_operator
from tnsp_gpu.tensor import Tensor, contract

_NEGLIGIBLE = 1e-10


def images(line: Line, model: Model, nodes: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """With all spins turned by π, with the line reversed, and on a ring moved by one site.

    The last has a closing link, even if the state has none.
    """
    for rotation in _spin_flips(model, real=nodes[0].dtype.kind != "c"):
        yield [acted_on(node, rotation) for node in nodes]
    yield [node.rename(OPPOSITE) for node in reversed(nodes)]
    if is_ring(line.lattice):
        yield [*nodes[1:], nodes[0]]


def acted_on(node: Tensor, matrix: Matrix) -> Tensor:
    values = matrix if node.dtype.kind == "c" else matrix.real
    operator = Tensor(values, ("phys", "in"), dtype=node.dtype, device=node.device)
    return contract(node.rename({"phys": "in"}), operator)


def _spin_flips(model: Model, real: bool) -> list[Matrix]:
    """The rotations by π that are symmetries: about x, y, z, the field or a principal axis."""
    d, pairs = model.dimension, model.pair_operators.values()
    spins = np.array([spin_operator(name, model.spin) for name in ("Sx", "Sy", "Sz")])
    field = np.einsum("aij,ji->a", spins, model.site_operator).real
    axes = [field / np.linalg.norm(field)] if np.abs(field).max() > _NEGLIGIBLE else []
    for operator in pairs:
        exchange = np.einsum("aij,bkl,jlik->ab", spins, spins, operator.reshape(d, d, d, d)).real
        axes += list(np.linalg.eigh(exchange + exchange.T)[1].T)

    flips: list[Matrix] = []
    for axis in (*np.eye(3), *axes):
        basis = np.linalg.eigh(np.tensordot(axis, spins, 1))[1]
        flip = (basis * (-1) ** np.arange(d)) @ basis.conj().T
        flip /= np.sign(flip.flat[np.abs(flip).argmax()])  # real, if any phase makes it so
        both = np.kron(flip, flip)
        if (
            not (real and np.abs(flip.imag).max() > _NEGLIGIBLE)
            and all(abs(np.vdot(known, flip)) < d - _NEGLIGIBLE for known in flips)
            and _commute(flip, model.site_operator)
            and all(_commute(both, operator) for operator in pairs)
        ):
            flips.append(flip)
    return flips


def _commute(first: Matrix, second: Matrix) -> bool:
    return bool(np.abs(first @ second - second @ first).max() <= _NEGLIGIBLE)
