"""Extreme eigenpairs of a linear map that is given as a function of a tensor.

Both solvers build an orthonormal Krylov basis, and restart it from the best Ritz vectors. They stop
when the basis spans an invariant subspace, so an exact start vector costs one application. As in
any Krylov method, eigenvectors that are orthogonal to the start are found only by accident.
That includes all but one vector of a degenerate level.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend import NonFiniteError
from tnsp_gpu.tensor.alignment import same_legs
from tnsp_gpu.tensor.contraction import contract
from tnsp_gpu.tensor.core import Tensor
from tnsp_gpu.tensor.creation import random, zeros
from tnsp_gpu.tensor.dtypes import common_dtype, complex_dtype, epsilon, floating_dtype
from tnsp_gpu.tensor.storage import require_tensors

LinearMap = Callable[[Tensor], Tensor]
Which = Literal["smallest", "largest", "magnitude"]
"""The eigenvalues with the smallest or largest real part, or the largest magnitude."""


class ConvergenceWarning(RuntimeWarning):
    """An iteration stopped short of its tolerance."""


@dataclass(frozen=True)
class Eigenpairs:
    """The best pair comes first. `value, vector = result` unpacks it."""

    values: tuple[complex, ...]
    """The eigenvalues, which are real for a Hermitian map."""
    vectors: tuple[Tensor, ...]
    """One for each value, of norm 1 and with the legs of the start."""
    residual: float
    """The largest |A v - λ v| among the pairs, relative to the map's estimated norm."""
    applications: int
    """How many times the map was applied."""
    converged: bool
    """Whether `residual` has met the tolerance."""

    @property
    def value(self) -> Any:
        """The first of `values`."""
        return self.values[0]

    @property
    def vector(self) -> Tensor:
        """The first of `vectors`."""
        return self.vectors[0]

    def __iter__(self) -> Any:
        return iter((self.value, self.vector))


def lanczos(
    apply: LinearMap,
    start: Tensor,
    *,
    count: int = 1,
    which: Which = "smallest",
    tolerance: float | None = None,
    basis_size: int = 20,
    max_applications: int = 2000,
    warn: bool = True,
) -> Eigenpairs:
    """`count` eigenpairs of a Hermitian map; by default the lowest.

    `tolerance` bounds the relative residual, and defaults to epsilon ** 0.75. `basis_size` vectors
    are held. A result that is not converged says so, and warns unless `warn` is false.
    """
    basis = _Basis(apply, start, count, basis_size)
    return _solve(basis, True, count, which, tolerance, max_applications, warn)


def arnoldi(
    apply: LinearMap,
    start: Tensor,
    *,
    count: int = 1,
    which: Which = "magnitude",
    tolerance: float | None = None,
    basis_size: int = 30,
    max_applications: int = 2000,
    warn: bool = True,
) -> Eigenpairs:
    """As `lanczos`, for any map; by default the pair of largest magnitude.

    The values are complex. A real map is only ever given real tensors, and the vector of a real
    eigenvalue is real.
    """
    basis = _Basis(apply, start, count, basis_size)
    return _solve(basis, False, count, which, tolerance, max_applications, warn)


class _Basis:
    """Orthonormal vectors v and a small matrix h, with A v[j] = Σ h[i, j] v[i] for j < length."""

    def __init__(self, apply: LinearMap, start: Tensor, count: int, size: int) -> None:
        require_tensors(start)
        if not 1 <= count <= start.size:
            raise ValueError(f"count must be from 1 to the {start.size} elements of the start")
        norm = start.norm()
        if not 0 < norm < np.inf:
            raise ValueError(f"the start {start._legs()} has norm {norm}; it must be finite, not 0")
        self.apply, self.template = apply, start
        self.capacity = min(max(size, 2 * count + 4), start.size)
        dtype = floating_dtype(start.dtype)
        shape = {"vector": self.capacity + 1, "element": start.size}
        self.vectors = zeros(shape, dtype=dtype, device=start.device)
        self.matrix: NDArray[Any] = np.zeros((self.capacity + 1, self.capacity), np.complex128)
        self.length = self.applications = 0
        self._store(0, self._flat(start) / norm)

    @property
    def is_real(self) -> bool:
        return self.vectors.dtype.kind != "c"

    def extend(self) -> None:
        """Apply the map to the newest vector, and add what is new in its image."""
        newest = self.length
        image = self._flat(self.apply(self.tensor(self.vectors.select({"vector": newest}))))
        self.applications += 1
        self.length += 1
        self.vectors = self.vectors.astype(common_dtype(self.vectors.dtype, image.dtype))
        with np.errstate(invalid="ignore"):
            rest, overlaps = self._orthogonalised(image)
        norm = rest.norm()
        if not np.isfinite(norm):
            raise NonFiniteError("the linear map returned NaN or infinity")
        self.matrix[: self.length, newest] = overlaps
        if norm > 4 * epsilon(image.dtype) * np.abs(overlaps).max():
            self.matrix[self.length, newest] = norm
            self._store(self.length, rest / norm)
        elif self.length < self.template.size:
            # An invariant subspace. If more pairs are wanted, they lie outside it.
            fresh = random(
                {"element": image.size},
                dtype=self.vectors.dtype,
                device=image.device,
                seed=self.applications,
                distribution="normal",
            )
            rest, _ = self._orthogonalised(fresh)
            self._store(self.length, rest / rest.norm())

    def restart(self, kept: NDArray[Any]) -> None:
        """Shrink to the orthonormal combinations `kept`, which span an invariant subspace of h."""
        length, width = kept.shape
        newest = self.vectors.select({"vector": length})
        self._store(slice(width), self.combined(kept))
        self._store(width, newest)
        projected = kept.conj().T @ self.matrix[:length, :length] @ kept
        coupling = self.matrix[length, :length] @ kept
        self.matrix[:] = 0
        self.matrix[:width, :width], self.matrix[width, :width] = projected, coupling
        self.length = width

    def combined(self, coefficients: NDArray[Any]) -> Tensor:
        dtype = self.vectors.dtype
        if np.any(coefficients.imag):
            dtype = complex_dtype(dtype)
        weights = Tensor(coefficients, ("vector", "pair"), dtype=dtype, device=self.vectors.device)
        return contract(weights, self.vectors.select({"vector": slice(len(coefficients))}))

    def tensor(self, flat: Tensor) -> Tensor:
        """A copy, so that neither the map nor the caller holds a view of the basis."""
        data = flat._backend.reshape(flat.copy().data, self.template.shape)
        return self.template._like(data, self.template.names)

    def _flat(self, tensor: Tensor) -> Tensor:
        require_tensors(tensor)
        self.template._require_same_device(tensor)
        legs = (self.template.names, self.template.shape), (tensor.names, tensor.shape)
        data = same_legs(*legs)[1].view(tensor._as(floating_dtype(tensor.dtype)))
        return Tensor(tensor._backend.reshape(data, (tensor.size,)), "element")

    def _store(self, position: int | slice, flat: Tensor) -> None:
        self.vectors._backend.assign(self.vectors.data, (position,), flat.data)

    def _orthogonalised(self, flat: Tensor) -> tuple[Tensor, NDArray[Any]]:
        """Gram-Schmidt twice: once is not enough when most of the vector cancels."""
        known = self.vectors.select({"vector": slice(self.length)})
        passes = []
        for _ in range(2):
            passes.append(contract(known, flat.conj()).conj())
            flat = flat - contract(passes[-1], known)
        return flat, (passes[0] + passes[1]).numpy()


def _solve(
    basis: _Basis,
    hermitian: bool,
    count: int,
    which: Which,
    tolerance: float | None,
    max_applications: int,
    warn: bool,
) -> Eigenpairs:
    if which not in ("smallest", "largest", "magnitude"):
        raise ValueError(f"which is 'smallest', 'largest' or 'magnitude', not {which!r}")
    if tolerance is None:
        tolerance = epsilon(basis.vectors.dtype) ** 0.75
    while True:
        basis.extend()
        if basis.length < count:
            continue
        values, vectors = _ritz_pairs(basis, hermitian, which)
        coupling = basis.matrix[basis.length, : basis.length]
        scale = np.hypot.reduce(np.abs(basis.matrix)).max() or 1.0  # squares could underflow
        residual = float(np.abs(coupling @ vectors[:, :count]).max() / scale)
        converged = residual <= tolerance or basis.length == basis.template.size
        # The image of a start with eigenvalue 0 is rounding noise, which has no symmetry.
        if hermitian and (basis.length > 1 or converged):
            _require_hermitian(basis)
        if converged or basis.applications >= max_applications:
            break
        if basis.length == basis.capacity:
            basis.restart(
                _orthonormal_span(vectors[:, : max(count, basis.capacity // 3)], basis.is_real)
            )

    if warn and not converged:
        warnings.warn(
            f"the residual is still {residual:.1e} after {basis.applications} applications",
            ConvergenceWarning,
            stacklevel=3,
        )
    flats = (basis.combined(vectors[:, [pair]]).squeeze("pair") for pair in range(count))
    return Eigenpairs(
        values=tuple(float(v) if hermitian else complex(v) for v in values[:count]),
        vectors=tuple(basis.tensor(flat / flat.norm()) for flat in flats),
        residual=residual,
        applications=basis.applications,
        converged=converged,
    )


def _require_hermitian(basis: _Basis) -> None:
    matrix = basis.matrix[: basis.length, : basis.length]
    asymmetry = np.abs(matrix - matrix.conj().T).max()
    if asymmetry > epsilon(basis.vectors.dtype) ** 0.25 * np.abs(basis.matrix).max():
        raise ValueError("lanczos needs a Hermitian map, and this one is not; use arnoldi")


def _ritz_pairs(basis: _Basis, hermitian: bool, which: Which) -> tuple[NDArray[Any], NDArray[Any]]:
    """The eigenpairs of the small matrix, best first."""
    matrix = basis.matrix[: basis.length, : basis.length]
    if basis.is_real:
        matrix = matrix.real
    values, vectors = np.linalg.eigh(matrix) if hermitian else np.linalg.eig(matrix)
    keys = {"smallest": values.real, "largest": -values.real, "magnitude": -np.abs(values)}
    order = np.argsort(keys[which], kind="stable")
    return values[order], vectors[:, order]


def _orthonormal_span(vectors: NDArray[Any], real: bool) -> NDArray[Any]:
    """For a real map the span takes in each complex vector's conjugate, and has a real basis."""
    if real and np.iscomplexobj(vectors):
        has_partner = [
            np.any(np.all(v.conj() == vectors[:, :i].T, axis=1)) for i, v in enumerate(vectors.T)
        ]
        distinct = vectors[:, np.logical_not(has_partner)]
        vectors = np.hstack([distinct.real, distinct.imag[:, distinct.imag.any(axis=0)]])
    span: NDArray[Any] = np.linalg.qr(vectors)[0]
    return span
