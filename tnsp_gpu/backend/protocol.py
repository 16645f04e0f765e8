"""The primitives that a device must supply."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""A device's own array.

Layers above the backend may read `shape`, `strides`, `dtype`, `ndim`, `size` and `flags`, and take
views by `transpose`, `diagonal`, `real`, `imag` and basic indexing. All else is a `Backend` call.
"""

DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]
Piece = TypeVar("Piece")
Result = TypeVar("Result")

Unary: TypeAlias = Literal[
    "negative", "conjugate", "absolute", "sqrt", "exp", "log", "isfinite", "logical_not"
]
Binary: TypeAlias = Literal[
    "add",
    "subtract",
    "multiply",
    "true_divide",
    "power",
    "maximum",
    "minimum",
    "equal",
    "less",
    "less_equal",
    "greater",
    "greater_equal",
    "logical_and",
    "logical_or",
]
Reduction: TypeAlias = Literal["sum", "max", "min"]


class Operand(NamedTuple):
    """The layout of one side of a contraction. Strides count elements."""

    modes: tuple[int, ...]
    shape: Shape
    strides: tuple[int, ...]

    def strides_by_mode(self) -> dict[int, int]:
        """Those of the modes larger than 1, outermost in memory first."""
        axes = zip(self.modes, self.shape, self.strides, strict=True)
        strides = [(mode, stride) for mode, size, stride in axes if size > 1]
        return dict(sorted(strides, key=lambda item: -abs(item[1])))


class ContractionSpec(NamedTuple):
    """A contraction of two arrays of one data type.

    Modes are numbered from 0 in order of appearance, and none repeats within an operand. A mode
    on both operands is summed, unless it is in `output`. A mode on one operand is in `output`.
    The result has its axes in the order of `output`, and any order in memory.
    """

    left: Operand
    right: Operand
    output: tuple[int, ...]
    dtype: DType

    def sizes(self) -> dict[int, int]:
        """The size of each mode."""
        modes, shape = self.left.modes + self.right.modes, self.left.shape + self.right.shape
        return dict(zip(modes, shape, strict=True))

    def result_shape(self) -> Shape:
        return tuple(map(self.sizes().__getitem__, self.output))

    def is_empty(self) -> bool:
        return 0 in self.left.shape + self.right.shape


Contraction: TypeAlias = Callable[[Array, Array], Array]


class Backend(Hashable, Protocol):
    """One device.

    No method changes its arguments, except `assign` and `accumulate`. Results are arrays on the
    device, 0-d ones included, so that nothing waits for the device until `to_host` is called.
    """

    @property
    def device(self) -> str:
        """`"cpu"` or `"cuda:N"`."""

    # Making and moving data

    def from_host(self, array: NDArray[Any]) -> Array:
        """The array on this device, with its order in memory; on the host, the same memory."""

    def to_host(self, array: Array) -> NDArray[Any]:
        """The array on the host; the same memory if it is there already."""

    def full(self, shape: Shape, value: complex, dtype: DType) -> Array: ...

    def copy(self, array: Array) -> Array:
        """A new array in C order. Given a transposed view, this is the permutation."""

    def astype(self, array: Array, dtype: DType) -> Array:
        """A converted copy. Never asked to turn complex data into real."""

    def reshape(self, array: Array, shape: Shape) -> Array:
        """A C-order reshape: a view if the strides allow, otherwise a copy."""

    def assign(self, target: Array, index: tuple[Any, ...], source: Array) -> None:
        """`target[index] = source`, for slices and at most one array of distinct positions.

        The two sides must not partly overlap.
        """

    def accumulate(self, target: Array, source: Array) -> None:
        """`target += source`."""

    def concatenate(self, arrays: Sequence[Array], axis: int) -> Array: ...

    def take(self, array: Array, positions: Array, axis: int) -> Array:
        """The slices of `axis` at `positions`, an integer vector on this device."""

    def take_along(self, array: Array, positions: Array, axis: int) -> Array:
        """As `numpy.take_along_axis`."""

    # Element by element

    def unary(self, operation: Unary, array: Array) -> Array: ...

    def binary(self, operation: Binary, left: Array | complex, right: Array | complex) -> Array:
        """Arrays broadcast. One side may be a Python number, which keeps the array's precision."""

    def where(self, mask: Array, chosen: Array | complex, other: Array | complex) -> Array: ...

    def scale(self, array: Array, factors: Sequence[Array]) -> Array:
        """The product of `array` and all `factors`, in the type of `array`.

        Each factor has the rank of `array`, with size 1 on the axes that it lacks, and either
        the same data type or its real counterpart.
        """

    def reduce(self, operation: Reduction, array: Array, axes: tuple[int, ...]) -> Array: ...

    def norm(self, array: Array, axes: tuple[int, ...]) -> Array:
        """The 2-norm over `axes` of floating data, free of overflow and underflow in squares."""

    def argsort(self, array: Array) -> Array:
        """The stable ascending order along the last axis."""

    # Contraction

    def plan_contraction(self, spec: ContractionSpec) -> Contraction:
        """A function that contracts any two arrays laid out as in `spec`.

        Its result is new memory. On the way it needs at most a copy of each operand.
        """

    # Linear algebra, on non-empty stacks of floating matrices of shape (count, rows, columns).
    # Each raises NonFiniteError for NaN or infinity, and DecompositionError if it fails.

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        """Thin u, s, vh with u @ diag(s) @ vh = matrix and s descending."""

    def qr(self, matrices: Array) -> tuple[Array, Array]:
        """Thin q, r."""

    def orthonormalise(self, matrices: Array) -> Array:
        """Columns that span those of each tall matrix, and are orthonormal or zero.

        Unlike the others here, this need not check its input, so it need not wait for the device.
        """

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        """Ascending eigenvalues, and eigenvectors in columns, from the lower triangle."""

    def eig(self, matrices: Array) -> tuple[Array, Array]:
        """Complex eigenvalues in any order, and right eigenvectors in columns."""

    def cholesky(self, matrices: Array) -> Array:
        """The lower triangular l with l @ l† = matrix."""

    def solve(self, matrices: Array, right_sides: Array) -> Array:
        """x with matrix @ x = right side; both stacks have the same count and type."""

    def expm(self, matrices: Array) -> Array: ...

    # Resources

    memory_limit: int | None
    """The most bytes that the process may hold on this device; None for all that is free."""

    @property
    def working_bytes(self) -> int:
        """The size of operand that repays the cost of a call, and still runs at full speed."""

    def available_memory(self) -> int:
        """The bytes that can still be allocated, within `memory_limit`."""

    def used_memory(self) -> int:
        """The bytes that the process holds on this device, as `memory_limit` counts them."""

    def peak_memory(self) -> int:
        """The most bytes that the process has held on this device."""

    def workers(self) -> int:
        """How many pieces `map` works on at once."""

    def map(self, work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
        """`work` on independent pieces, each of which makes many small calls."""

    def synchronize(self) -> None:
        """Wait for all queued work."""

    def describe(self) -> dict[str, str]:
        """The hardware, library versions and active code paths, for people to read."""
