"""Extreme eigenpairs of a linear map that is given as a function of a tensor.

Both solvers build an orthonormal Krylov basis, and restart it from the best Ritz vectors. They stop
when the basis spans an invariant subspace, so an exact start vector costs one application. As in
any Krylov method, eigenvectors that are orthogonal to the start are found only by accident.
That includes all but one vector of a degenerate level.

`improve_lowest` takes a few steps on the same basis, for sweeps that need no more than that.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend import Array, DType, NonFiniteError
from tnsp_gpu.backend.tracing import SHAPES
from tnsp_gpu.tensor.alignment import same_legs
from tnsp_gpu.tensor.contraction import contract
from tnsp_gpu.tensor.core import Tensor
from tnsp_gpu.tensor.creation import random
from tnsp_gpu.tensor.dtypes import epsilon, floating_dtype
from tnsp_gpu.tensor.storage import NO_FUSIONS, require_tensors

LinearMap = Callable[[Tensor], Tensor]
Which = Literal["smallest", "largest", "magnitude"]
"""The eigenvalues with the smallest or largest real part, or the largest magnitude."""

_FEW_ELEMENTS = 2048  # converting a smaller vector to single precision takes longer than it saves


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
    basis = _checked_basis(apply, start, count, basis_size)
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
    basis = _checked_basis(apply, start, count, basis_size)
    return _solve(basis, False, count, which, tolerance, max_applications, warn)


def improve_lowest(
    map_in: Callable[[DType], LinearMap],
    start: Tensor,
    *,
    reduction: float,
    residual: float,
    steps: int,
) -> Tensor:
    """From a `start` of norm 1, such a vector with a lower value of a Hermitian map.

    It stops once the residual's norm is below `residual`, or `reduction` times that of the start.
    Only the first step, which finds the residual, needs full precision. The others shape a small
    correction, so their rounding errors count in proportion to that, and they run in single
    precision. `map_in` gives the map in a data type, and its images must be new memory.
    """
    basis = _Basis(map_in(start.dtype), start, min(steps + 1, start.size), is_short=True)
    rest, first = basis.step()
    if first <= residual:
        return start
    dtype = start.dtype
    if start.size >= _FEW_ELEMENTS:
        dtype = np.dtype(np.float32 if basis.is_real else np.complex64)
        basis.apply, rest = map_in(dtype), basis.backend.astype(rest, dtype)
    basis.allocate(dtype)
    coupling = first
    while basis.length < basis.capacity:
        basis.append(rest, coupling)
        rest, coupling = basis.step()
        weights = np.linalg.eigh(basis.matrix.real[: basis.length, : basis.length])[1][:, 0]
        if coupling * abs(weights[-1]) <= max(residual, reduction * first):
            break
    weights = weights if weights[0] > 0 else -weights
    own, weights[0] = float(weights[0]), 0
    lowest = basis.combined(weights[:, None])._as(start.dtype)[0]
    basis.add(lowest, basis.flat(start), own)
    return basis.unit(lowest)


class _Basis:
    """Orthonormal vectors v and a small matrix h, with A v[j] = Σ h[i, j] v[i] for j < length.

    If it `is_short`, each image is held against the last two vectors only, and h gets only its
    lower part. That is enough for a few steps with a Hermitian map. The vectors are flat arrays,
    since on short ones the calls are most of the work.
    """

    def __init__(
        self, apply: LinearMap, start: Tensor, capacity: int, is_short: bool = False
    ) -> None:
        self.apply, self.template, self.is_short = apply, start, is_short
        self.backend, self.capacity = start._backend, capacity
        self.vectors: Array = self.flat(start)[None]
        self.matrix: NDArray[Any] = np.zeros((capacity + 1, capacity), np.complex128)
        self.length = self.applications = 0

    @property
    def is_real(self) -> bool:
        return bool(self.vectors.dtype.kind != "c")

    def allocate(self, dtype: DType) -> None:
        """Make room for all vectors, in this type."""
        backend, known = self.backend, self.vectors[: self.length + 1]
        known = known if known.dtype == dtype else backend.astype(known, dtype)
        self.vectors = backend.full((self.capacity + 1, known.shape[1]), 0, dtype)
        self._store(slice(known.shape[0]), known)

    def step(self) -> tuple[Array, float]:
        """Apply the map to the newest vector. Gives what is new in its image, and that norm."""
        backend, newest = self.backend, self.length
        image = self.flat(self.apply(self._tensor(self.vectors[newest])))
        self.applications += 1
        self.length += 1
        rest, *found = self._by_last_two(image) if self.is_short else self._by_all(image)
        column = backend.to_host(backend.concatenate(found, 0))  # in one transfer
        if not isfinite(norm := float(column[-1].real)):
            raise NonFiniteError("the linear map returned NaN or infinity")
        self.matrix[newest + 2 - len(column) : newest + 2, newest] = column
        return rest, norm

    def append(self, rest: Array, norm: float) -> None:
        self._store(self.length, self.backend.binary("true_divide", rest, norm))

    def extend(self) -> None:
        """Take a step, and append a vector even if that found nothing new."""
        rest, norm = self.step()
        if rest.dtype != self.vectors.dtype:
            self.allocate(rest.dtype)
        column = self.matrix[:, self.length - 1]
        if norm > 4 * epsilon(rest.dtype) * np.abs(column[: self.length]).max():
            self.append(rest, norm)
            return
        column[self.length] = 0
        if self.length < rest.size:
            # An invariant subspace. If more pairs are wanted, they lie outside it.
            dtype, device, seed = rest.dtype, self.backend.device, self.applications
            fresh = random(rest.size, dtype=dtype, device=device, seed=seed, distribution="normal")
            self._store(self.length, self.flat(self.unit(self._by_all(fresh._data)[0])))

    def restart(self, kept: NDArray[Any]) -> None:
        """Shrink to the orthonormal combinations `kept`, which span an invariant subspace of h."""
        length, width = kept.shape
        size = self.template.size
        run = max(size // 8, _FEW_ELEMENTS)  # in parts, so that a restart needs no more room
        for part in (slice(start, start + run) for start in range(0, size, run)):
            self.backend.assign(self.vectors, (slice(width), part), self.combined(kept, part)._data)
        self._store(width, self.vectors[length])
        projected = kept.conj().T @ self.matrix[:length, :length] @ kept
        coupling = self.matrix[length, :length] @ kept
        self.matrix[:] = 0
        self.matrix[:width, :width], self.matrix[width, :width] = projected, coupling
        self.length = width

    def combined(self, coefficients: NDArray[Any], part: slice = slice(None)) -> Tensor:
        """A row for each of their columns."""
        if self.is_real and coefficients.dtype.kind == "c":  # or the whole basis would be converted
            real, imaginary = self.combined(coefficients.real, part), coefficients.imag
            return real + 1j * self.combined(imaginary, part) if imaginary.any() else real
        weights = self.backend.from_host(coefficients.astype(self.vectors.dtype))
        known = self._named(self.vectors[: len(coefficients), part], "vector", "element")
        return contract(self._named(weights, "vector", "pair"), known)

    def add(self, target: Array, flat: Array, factor: Array | float) -> None:
        self.backend.accumulate(target, self.backend.binary("multiply", flat, factor))

    def unit(self, flat: Array) -> Tensor:
        """At norm 1, and with the legs of the start."""
        return self._tensor(self.backend.binary("true_divide", flat, self.backend.norm(flat, (0,))))

    def flat(self, tensor: Tensor) -> Array:
        template, data = self.template, tensor._as(floating_dtype(tensor._data.dtype))
        if tensor._names != template._names or data.shape != template._data.shape:
            legs = (template.names, template.shape), (tensor.names, tensor.shape)
            data = same_legs(*legs)[1].view(data)
        return self.backend.reshape(data, (data.size,))

    def _tensor(self, flat: Array) -> Tensor:
        template = self.template
        return template._like(self.backend.reshape(flat, template._data.shape), template._names)

    def _named(self, data: Array, *names: str) -> Tensor:
        return self.template._like(data, names, NO_FUSIONS)

    def _store(self, position: int | slice, data: Array) -> None:
        self.backend.assign(self.vectors, (position,), data)

    @np.errstate(invalid="ignore")
    def _by_all(self, flat: Array) -> tuple[Array, Array, Array]:
        """What is left of `flat`, its overlaps with the vectors, and the norm of the rest.

        Gram-Schmidt runs twice: once is not enough when most of the vector cancels.
        """
        known = self._named(self.vectors[: self.length], "vector", "element")
        rest, passes = self._named(flat, "element"), []
        for _ in range(2):
            passes.append(contract(known, rest.conj()).conj())
            rest = rest - contract(passes[-1], known)
        return rest._data, (passes[0] + passes[1])._data, rest.norm("element")._as(rest.dtype)[None]

    def _by_last_two(self, flat: Array) -> tuple[Array, Array, Array]:
        """The same by Lanczos's recurrence, and in place."""
        newest, rest = self.length - 1, self._named(flat, "element")
        if newest:
            self.add(flat, self.vectors[newest - 1], -float(self.matrix[newest, newest - 1].real))
        vector = self.vectors[newest]
        along = contract(self._named(vector, "element").conj(), rest)._data.real[None]
        self.add(flat, vector, self.backend.unary("negative", along))
        return flat, along, self.backend.unary("sqrt", contract(rest.conj(), rest)._data.real[None])


def _checked_basis(apply: LinearMap, start: Tensor, count: int, size: int) -> _Basis:
    """For any caller's map and start."""
    require_tensors(start)
    if not 1 <= count <= start.size:
        raise ValueError(f"count must be from 1 to the {start.size} elements of the start")
    norm = start.norm()
    if not 0 < norm < np.inf:
        raise ValueError(f"the start {start._legs()} has norm {norm}; it must be finite, not 0")

    def checked(vector: Tensor) -> Tensor:
        image = apply(vector.copy())  # the map may keep its argument, or write to it
        require_tensors(image)
        start._require_same_device(image)
        return image

    basis = _Basis(checked, start / norm, min(max(size, 2 * count + 4), start.size))
    basis.allocate(basis.vectors.dtype)
    return basis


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
        converged |= basis.backend is SHAPES  # a forecast has no numbers to wait for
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
    flats = (basis.combined(vectors[:, [pair]])._data[0] for pair in range(count))
    return Eigenpairs(
        values=tuple(float(v) if hermitian else complex(v) for v in values[:count]),
        vectors=tuple(map(basis.unit, flats)),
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
