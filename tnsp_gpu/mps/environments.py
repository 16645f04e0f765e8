"""Environments: all that lies to one side of a bond, in ⟨bra|ket⟩ or ⟨bra|H|ket⟩.

An environment has the legs "ket" and "bra", and "mpo" if it holds an operator. On a ring it also
has "end.ket" and "end.bra", the closing bond, which every function here carries along unchanged.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnsp_gpu.mps.gauge import OPPOSITE, Scale
from tnsp_gpu.tensor import Tensor, contract, eigh, identity, svd
from tnsp_gpu.tensor.normalising import normalise


class Overlap(NamedTuple):
    """A number that may lie beyond the range of a float."""

    log_magnitude: float
    phase: complex

    @property
    def value(self) -> complex:
        return complex(self.phase * np.exp(self.log_magnitude))


def edge(ket: Tensor, bra: Tensor, side: str) -> Tensor:
    """The environment beyond the outermost tensors, on that side."""
    sizes = {"ket": ket.dim(side), "bra": bra.dim(side)}
    ends = {f"end.{leg}": size for leg, size in sizes.items()}
    return identity(ends | sizes, dtype=ket.dtype, device=ket.device)


def extended(
    environment: Tensor,
    node: Tensor,
    towards: str,
    operator: Tensor | None = None,
    bra: Tensor | None = None,
) -> Tensor:
    """The environment with one more site:

    ┌─── node ──── ket
    │     │
    E ─ operator ─ mpo
    │     │
    └─── bra* ──── bra
    """
    near = OPPOSITE[towards]
    grown = contract(environment, node.rename({near: "ket", towards: "onward"}))
    if operator is not None:
        grown = operated(grown, operator, towards)
    conjugate = (node if bra is None else bra).adjoint().rename({near: "bra"})
    return contract(grown, conjugate).rename({"onward": "ket", towards: "bra"})


def operated(tensor: Tensor, operator: Tensor, towards: str, leg: str = "mpo") -> Tensor:
    """One tensor of an MPO applied to "phys", which moves `leg` past the site."""
    product = contract(tensor, operator.rename({OPPOSITE[towards]: leg, towards: "channel"}))
    return product.rename({"channel": leg, "out": "phys"})


def opened(environment: Tensor, node: Tensor, towards: str, name: str) -> Tensor:
    """As `extended`, with the site's physical legs left open as `name.ket` and `name.bra`."""
    near = OPPOSITE[towards]
    ket = node.rename({near: "ket", towards: "onward", "phys": f"{name}.ket"})
    bra = node.adjoint().rename({near: "bra", "phys": f"{name}.bra"})
    return contract(contract(environment, ket), bra).rename({"onward": "ket", towards: "bra"})


def environments_along(start: Tensor, nodes: Sequence[Tensor], towards: str) -> list[Tensor]:
    """Those at the left of each site and right of the last, each of norm 1."""
    step = 1 if towards == "right" else -1
    result = [start]
    for node in nodes[::step]:
        result.append(normalise(extended(result[-1], node, towards))[0])
    return result[::step]


def overlap(bras: Sequence[Tensor], kets: Sequence[Tensor]) -> Overlap:
    scale = Scale()
    environment = edge(kets[0], bras[0], "left")
    for bra, ket in zip(bras, kets, strict=True):
        environment = extended(environment, scale.divide(ket), "right", bra=scale.divide(bra))
        environment = scale.divide(environment)
    phase = scale.divide(environment.trace({"end.ket": "ket", "end.bra": "bra"}))
    return Overlap(scale.log(), complex(phase))


def square_root(environment: Tensor, bond: str) -> Tensor:
    """The x, on the ket's legs and `bond`, of which the environment is x x†."""
    kets = [leg for leg in ("end.ket", "ket") if leg in environment.names]
    bras = [leg.replace("ket", "bra") for leg in kets]
    values, vectors = eigh(hermitian_part(environment, kets, bras), kets, bond=bond, columns=bras)
    return vectors * values.maximum(0).sqrt()


def hermitian_part(tensor: Tensor, kets: Sequence[str], bras: Sequence[str]) -> Tensor:
    exchanged = dict(zip([*kets, *bras], [*bras, *kets], strict=True))
    return (tensor + tensor.adjoint().rename(exchanged)) / 2


def schmidt_values(left: Tensor, right: Tensor) -> Tensor:
    """Those of the bond between two environments, each to about the root of the rounding error."""
    core = contract(square_root(left, "row"), square_root(right, "column"))
    return normalise(svd(core, "row", bond="weight").s)[0]


def entropy_of(values: Tensor) -> float:
    """The von Neumann entropy, from Schmidt values."""
    weights = values.numpy().astype(float) ** 2
    weights = weights[weights > 0] / weights.sum()
    return float(abs(weights @ np.log(weights)))
