"""Factorising a tensor across a division of its legs.

Every function takes `rows`, the legs on one side; the other legs are the columns. Legs in `batch`
are on neither side: each of their values is a matrix of its own, and they lead every factor. The
new leg is named `bond`.
"""

from functools import cached_property
from typing import Generic

from tnsp_gpu.backend import Array, Backend
from tnsp_gpu.tensor.core import T, Tensor
from tnsp_gpu.tensor.dtypes import complex_dtype, epsilon
from tnsp_gpu.tensor.legs import Legs
from tnsp_gpu.tensor.linalg.matrices import Matrices
from tnsp_gpu.tensor.linalg.truncation import Multiplets, Truncation


class SVD(tuple[T, T, T], Generic[T]):
    """`u, s, v`, with `contract(u * s, v)` the tensor or its best approximation."""

    _kept: Array
    _dropped: Array

    @property
    def u(self) -> T:
        """The left singular vectors: its legs are the rows, then the bond."""
        return self[0]

    @property
    def s(self) -> T:
        """The singular values, real and descending, on the bond."""
        return self[1]

    @property
    def v(self) -> T:
        """Already the adjoint: its legs are the bond, then the columns."""
        return self[2]

    @cached_property
    def discarded(self) -> float | Tensor:
        """The dropped share of the squared norm; with batch legs, a tensor over them."""
        backend, kept = self.s._backend, self._kept
        largest = kept[:, :1] if kept.shape[1] else backend.full((kept.shape[0], 1), 0, kept.dtype)
        unit = backend.where(backend.binary("greater", largest, 0), largest, 1)

        def weight(values: Array) -> Array:
            relative = backend.binary("true_divide", values, unit)
            return backend.reduce("sum", backend.binary("multiply", relative, relative), (1,))

        lost = weight(self._dropped)
        total = backend.binary("maximum", backend.binary("add", weight(kept), lost), 1)
        shares = backend.reshape(backend.binary("true_divide", lost, total), self.s.shape[:-1])
        tensor = self.s._like(shares, self.s.names[:-1])
        return tensor if tensor.ndim else float(tensor)


def svd(
    tensor: T,
    rows: Legs,
    *,
    bond: str = "bond",
    batch: Legs = (),
    max_dim: int | None = None,
    cutoff: float | None = None,
    multiplets: Multiplets = "cut",
) -> SVD[T]:
    """The singular value decomposition, with `s` real and descending.

    It keeps at most `max_dim` values, and none below `cutoff` times the largest. Where that limit
    falls among equal values, `multiplets="drop"` drops them all, and `"keep"` keeps them all even
    beyond `max_dim`. In a batch, spectra that keep fewer values than others end in zeros.
    """
    rule = Truncation(max_dim, cutoff or 0.0, multiplets)
    matrices = Matrices(tensor, rows, batch, bond)
    if matrices.array.size:
        u, s, v = matrices.apply("svd", matrices.backend.svd)
    else:
        u, v = _empty_factors(matrices)
        s = matrices.zeros(u.shape[2]).real
    return truncated_svd(matrices, u, s, v, rule)


def truncated_svd(
    matrices: Matrices[T],
    u: Array,
    s: Array,
    v: Array,
    rule: Truncation,
    unseen: Array | None = None,
) -> SVD[T]:
    """Cut and label the factors. `unseen` is the norm of what they leave out already."""
    backend = matrices.backend
    kept = rule.apply(backend, s)
    left = matrices.left_factor(_leading(backend, u, kept.shape[1], 2))
    right = matrices.right_factor(_leading(backend, v, kept.shape[1], 1))
    # A copy, because the caller may write to `s.data` before asking for `.discarded`.
    result = SVD((left, matrices.spectrum(backend.copy(kept)), right))
    dropped = [s[:, kept.shape[1] :]]
    if rule.depends_on_values:  # some spectra of a batch may have ended in zeros
        dropped.append(backend.binary("subtract", s[:, : kept.shape[1]], kept))
    if unseen is not None:
        dropped.append(unseen[:, None])
    result._kept = kept
    result._dropped = dropped[0] if len(dropped) == 1 else backend.concatenate(dropped, 1)
    return result


def qr(tensor: T, rows: Legs, *, bond: str = "bond", batch: Legs = ()) -> tuple[T, T]:
    """An isometry `q` and an upper triangular `r`, whose diagonal is real and not negative."""
    matrices = Matrices(tensor, rows, batch, bond)
    if not matrices.array.size:
        q, r = _empty_factors(matrices)
    else:
        q, r = matrices.apply("qr", lambda array: _positive_qr(matrices.backend, array))
    return matrices.left_factor(q), matrices.right_factor(r)


def lq(tensor: T, rows: Legs, *, bond: str = "bond", batch: Legs = ()) -> tuple[T, T]:
    """A lower triangular `l`, whose diagonal is real and not negative, and an isometry `q`."""
    matrices = Matrices(tensor, rows, batch, bond)
    if not matrices.array.size:
        lower, q = _empty_factors(matrices)
    else:
        factors = matrices.apply(
            "lq", lambda array: _positive_qr(matrices.backend, array.transpose(0, 2, 1))
        )
        q, lower = (factor.transpose(0, 2, 1) for factor in factors)
    return matrices.left_factor(lower), matrices.right_factor(q)


def eigh(
    tensor: T,
    rows: Legs,
    *,
    bond: str = "bond",
    batch: Legs = (),
    columns: Legs | None = None,
    max_dim: int | None = None,
    cutoff: float | None = None,
    multiplets: Multiplets = "cut",
) -> tuple[T, T]:
    """The eigenvalues and eigenvectors of a Hermitian tensor, the values ascending.

    `columns` lists the partners of `rows`, if the tensor has them in another order. Truncation is
    that of `svd` on the magnitudes, and the values then come by descending magnitude.
    """
    rule = Truncation(max_dim, cutoff or 0.0, multiplets)
    matrices = Matrices(tensor, rows, batch, bond, columns)
    matrices.require_square("eigh")
    backend = matrices.backend
    if not matrices.array.size:
        vectors, _ = _empty_factors(matrices)
        values = matrices.zeros(vectors.shape[2]).real
    else:
        values, vectors = matrices.apply("eigh", backend.eigh)
        _require_hermitian(matrices)
    if max_dim is not None or cutoff is not None:
        values, vectors = _by_magnitude(backend, values, vectors, rule)
    return matrices.spectrum(values), matrices.left_factor(vectors)


def gram_modes(gram: T, rows: Legs, *, bond: str, batch: Legs = ()) -> tuple[T, T]:
    """From t t†: the squared singular values of t, descending, and its left singular vectors.

    This takes half the time of `svd`, and batches on a GPU. Squares below about epsilon times the
    largest are rounding noise.
    """
    matrices = Matrices(-gram, rows, batch, bond)
    values, vectors = matrices.apply("eigh", matrices.backend.eigh)
    return (-matrices.spectrum(values)).maximum(0), matrices.left_factor(vectors)


def eig(
    tensor: T,
    rows: Legs,
    *,
    bond: str = "bond",
    batch: Legs = (),
    columns: Legs | None = None,
    max_dim: int | None = None,
    cutoff: float | None = None,
    multiplets: Multiplets = "cut",
) -> tuple[T, T]:
    """Complex eigenvalues by descending magnitude, and right eigenvectors of norm 1.

    The arguments are those of `eigh`.
    """
    rule = Truncation(max_dim, cutoff or 0.0, multiplets)
    matrices = Matrices(tensor, rows, batch, bond, columns)
    matrices.require_square("eig")
    backend = matrices.backend
    if matrices.array.size:
        values, vectors = matrices.apply("eig", backend.eig)
    else:
        vectors = backend.astype(matrices.array, complex_dtype(matrices.array.dtype))
        values = backend.full(vectors.shape[:2], 0, vectors.dtype)
    values, vectors = _by_magnitude(backend, values, vectors, rule)
    return matrices.spectrum(values), matrices.left_factor(vectors)


def _empty_factors(matrices: Matrices[T]) -> tuple[Array, Array]:
    _, rows, columns = matrices.array.shape
    rank = min(rows, columns)
    return matrices.zeros(rows, rank), matrices.zeros(rank, columns)


def _leading(backend: Backend, array: Array, width: int, axis: int) -> Array:
    """The first `width` slices, copied so that the rest can be freed."""
    if width == array.shape[axis]:
        return array
    return backend.copy(array[(slice(None),) * axis + (slice(width),)])


def _positive_qr(backend: Backend, array: Array) -> tuple[Array, Array]:
    """Fixing the signs makes the factors unique, and so the same on every device."""
    q, r = backend.qr(array)
    negative = backend.binary("less", r.diagonal(0, 1, 2).real, 0)  # Householder leaves it real
    ones = backend.full(negative.shape, 1, r.real.dtype)
    signs = backend.where(negative, -1, ones)
    return backend.scale(q, [signs[:, None, :]]), backend.scale(r, [signs[:, :, None]])


def _require_hermitian(matrices: Matrices[T]) -> None:
    stack = Tensor(matrices.array, ("batch", "row", "column"))
    adjoint = stack.conj().rename({"row": "column", "column": "row"})
    both = ("row", "column")
    norms = stack.norm(both)
    error = ((stack - adjoint).norm(both) / norms.where(norms > 0, 1)).max()
    if error > epsilon(stack.dtype) ** 0.5:
        raise ValueError(
            f"eigh needs a Hermitian matrix, but with rows {matrices.rows} and columns "
            f"{matrices.columns} this one differs from its adjoint by a relative {error:.1e}; "
            "check the order of the legs, or use eig"
        )


def _by_magnitude(
    backend: Backend, values: Array, vectors: Array, rule: Truncation
) -> tuple[Array, Array]:
    if not values.size:
        return values[:, : rule.max_dim], vectors[:, :, : rule.max_dim]
    order = backend.argsort(backend.unary("negative", backend.unary("absolute", values)))
    values = rule.apply(backend, backend.take_along(values, order, 1))
    return values, backend.take_along(vectors, order[:, None, : values.shape[1]], 2)
