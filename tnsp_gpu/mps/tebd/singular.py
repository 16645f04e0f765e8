"""The singular values and right singular vectors of a batch of pairs, by the fastest way."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.tensor import Tensor, contract, svd
from tnsp_gpu.tensor.dtypes import epsilon, real_dtype
from tnsp_gpu.tensor.linalg.basis import column_basis
from tnsp_gpu.tensor.linalg.decompositions import gram_modes
from tnsp_gpu.tensor.resizing import resized

# Beyond this size the Gram matrix is faster, on a CPU too, at the price of the smallest values.
LARGEST_SVD = 32


class Singular(NamedTuple):
    """s and v of an SVD."""

    values: Tensor
    basis: Tensor
    noise: float
    """The relative size below which a value is rounding noise."""
    unseen: NDArray[np.float64] | float = 0.0
    """The squared norm that lies outside the basis."""


def warm_singular(weighted: Tensor, rows: Sequence[str], old: Tensor) -> Singular | None:
    """By one step of subspace iteration from the basis before the gate.

    None if all that it drops outweighs twice the least value kept, since a better basis may exist.
    """
    columns = [leg for leg in weighted.names[1:] if leg and leg not in rows]
    image = contract(weighted, old.adjoint(), output=("n", *rows, "bond"))
    image = contract(image.adjoint(), weighted, output=("n", *columns, "bond"))
    span = column_basis(image, columns, bond="span", batch="n")
    image = contract(weighted, span.adjoint(), output=("n", *rows, "span"))
    gram = contract(image, image.adjoint().rename({"span": "span'"}), output=("n", "span", "span'"))
    squares, modes = gram_modes(gram, ["span"], bond="new", batch="n")
    kept, whole = squares.numpy(), weighted.norm([*rows, *columns]).numpy() ** 2
    unseen, rounding = whole - kept.sum(1), epsilon(weighted.dtype)
    slack = kept.shape[1] * rounding * whole
    if not ((-slack <= unseen) & (unseen <= 2 * kept[:, -1] + slack)).all():
        return None
    basis = contract(span, modes, output=("n", *columns, "new"))
    return Singular(squares.sqrt(), basis, rounding**0.5, np.maximum(unseen, 0))


def right_singular(weighted: Tensor, rows: Sequence[str]) -> Singular:
    columns = [leg for leg in weighted.names[1:] if leg and leg not in rows]
    height, width = (prod(map(weighted.dim, legs)) for legs in (rows, columns))
    if min(height, width) <= LARGEST_SVD or 2 * height <= width:
        _, values, basis = svd(weighted, rows, bond="new", batch="n")
        return Singular(values, basis, 8 * epsilon(weighted.dtype))
    dtype, primed = weighted.dtype, {leg: f"{leg}'" for leg in columns}
    weighted = weighted.astype(np.result_type(dtype, np.float64))
    legs = ("n", *columns, *primed.values())
    gram = contract(weighted, weighted.adjoint().rename(primed), output=legs)
    del weighted
    squares, basis = gram_modes(gram, columns, bond="new", batch="n")
    rank = {"new": min(height, width)}
    noise = max(epsilon(gram.dtype) ** 0.5, 8 * epsilon(dtype))
    values = resized(squares, rank).sqrt().astype(real_dtype(dtype))
    return Singular(values, resized(basis, rank).astype(dtype), noise)
