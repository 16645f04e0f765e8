"""Decompositions and inverses, with the original's ways of choosing rows and columns."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

from tnsp_gpu.classic.layout import plain_layout, with_names
from tnsp_gpu.classic.reductions import Reducible
from tnsp_gpu.classic.results import Results
from tnsp_gpu.classic.storage import Stored
from tnsp_gpu.classic.values import ascending, reshaped
from tnsp_gpu.tensor import LegError, eig, eigh, lq, qr, svd
from tnsp_gpu.tensor import Tensor as Core
from tnsp_gpu.tensor.dtypes import complex_dtype, epsilon, floating_dtype
from tnsp_gpu.tensor.legs import Legs
from tnsp_gpu.tensor.linalg.functions import inv, pseudo_inverse, solve

_LISTS_ROWS = {"r": True, "row": True, "c": False, "col": False}
_HERMITIAN_ROUNDINGS = 100


class Factorable(Reducible):
    def SVDTensor(self, *sides: Legs, cutoff: int | None = None) -> Results:
        """U, s and V, with V already the adjoint. A last number is the most values to keep.

        `sides` is nothing for a matrix, two owners, a list of rows, a list and "r" or "c", or
        two lists. Listed rows come out in the list's order, and columns in the tensor's.
        """
        if sides and isinstance(sides[-1], Integral) and cutoff is None:
            sides, cutoff = sides[:-1], int(sides[-1])
        if cutoff is not None and (not isinstance(cutoff, Integral) or cutoff < 1):
            raise ValueError(f"the cutoff is the number of values to keep, from 1 up, not {cutoff}")
        tensor, rows = self._divided("SVDTensor", sides)
        u, s, v = svd(tensor._visible(), range(rows), max_dim=cutoff)
        return Results((tensor._left(u, rows), self._unnamed(s), tensor._right(v, rows)))

    SVDlink = SVDTensor

    def SVDroutine(
        self, U: Stored, s: Stored, V: Stored, *sides: Legs, cutoff: int | None = None
    ) -> None:
        """Assign the results of `SVDTensor`."""
        for target, factor in zip((U, s, V), self.SVDTensor(*sides, cutoff=cutoff), strict=True):
            target.assign(factor)

    def QRTensor(self, *sides: Legs) -> Results:
        """Q and R, both thin. `sides` is as in `SVDTensor`."""
        tensor, rows = self._divided("QRTensor", sides)
        q, r = qr(tensor._visible(), range(rows))
        return Results((tensor._left(q, rows), tensor._right(r, rows)))

    def LQTensor(self, *sides: Legs) -> Results:
        """L and Q, both thin. `sides` is as in `SVDTensor`."""
        tensor, rows = self._divided("LQTensor", sides)
        lower, q = lq(tensor._visible(), range(rows))
        return Results((tensor._left(lower, rows), tensor._right(q, rows)))

    def eig(self, *sides: Legs, vectors: bool = False) -> Results:
        """Complex eigenvalues by ascending real part; with a last `True`, also the eigenvectors.

        Those of a Hermitian matrix are orthonormal. `sides` is as in `SVDTensor`, and the columns
        pair with the rows in the order in which they are listed.
        """
        if sides and isinstance(sides[-1], bool | np.bool_):
            sides, vectors = sides[:-1], bool(sides[-1])
        tensor, rows = self._divided("eig", sides, columns_as_listed=True)
        size = int(np.prod(tensor.shape[:rows]))
        if size**2 != tensor.getTotalData():
            raise LegError(
                f"eig needs a square matrix, not {tensor._legs()} with {rows} row leg(s)"
            )
        matrix = reshaped(tensor._visible(), (size, size))
        matrix = matrix.astype(floating_dtype(matrix.dtype))
        rounding = _HERMITIAN_ROUNDINGS * epsilon(matrix.dtype)
        is_hermitian = matrix.allclose(matrix.conj().permute(1, 0), rounding)
        w, v = (eigh if is_hermitian else eig)(matrix, 0)
        order = ascending(w)
        values = self._unnamed(w.take(0, order).astype(complex_dtype(w.dtype)))
        return Results((values, tensor._left(v.take(1, order), rows)) if vectors else (values,))

    def invTensor(self, threshold: float | None = None) -> Self:
        """The inverse, with the names where they were.

        With a threshold it ignores singular values up to that fraction of the largest.
        """
        matrix = self._matrix("invTensor")
        if threshold is None:
            return self._derived(inv(matrix, 0))
        layout = self._layout
        if matrix.shape[0] != matrix.shape[1]:
            is_fused = len(self._names()) > 2
            layout = layout[::-1] if is_fused else with_names(layout[::-1], self._names())
        return self._derived(pseudo_inverse(matrix, threshold), layout)

    inv = invTensor

    def linequ(self, right_side: object, threshold: float | None = None) -> Self:
        """X with `self * X` equal to `right_side`. A threshold is as in `invTensor`."""
        matrix, right = self._matrix("linequ"), self._operand(right_side)
        rows = matrix.shape[0]
        if right._visible().shape[0] != rows:
            raise LegError(f"the first legs of {self._legs()} and {right._legs()} differ in size")
        columns = reshaped(right._visible(), (rows, right.getTotalData() // rows))
        if threshold is None:
            solution = solve(matrix, columns)
        else:
            solution = pseudo_inverse(matrix, threshold) @ columns
        return self._derived(solution, self._layout[-1:] + right._layout[1:])

    def _divided(
        self, operation: str, sides: Sequence[Any], columns_as_listed: bool = False
    ) -> tuple[Self, int]:
        """This tensor with its row legs first, and their number."""
        if not sides:
            matrix = self._matrix(operation)
            return (self if self.getRank() == 2 else self._unnamed(matrix)), 1
        if len(sides) > 2 or any(isinstance(side, float) for side in sides):
            raise TypeError(
                f"{operation} takes rows and columns as owners or lists of legs, and a cutoff as "
                f"a whole number of values; not {sides}"
            )
        rows = self._axes(sides[0])
        columns = self._other_axes(rows)
        second = sides[-1] if len(sides) == 2 else "r"
        is_owner = len(sides) == 2 and isinstance(sides[0], str) and isinstance(second, str)
        if (
            isinstance(second, str)
            and second in _LISTS_ROWS
            and not (is_owner and self.ifName(second))
        ):
            rows, columns = (rows, columns) if _LISTS_ROWS[second] else (columns, rows)
        elif sorted(listed := self._axes(second)) != columns:
            raise LegError(
                f"{operation} needs each leg of {self._legs()} on exactly one side, which "
                f"{sides[0]!r} and {second!r} do not give"
            )
        elif columns_as_listed:
            columns = listed
        if not rows or not columns:
            raise LegError(f"{operation} of {self._legs()} needs legs on both sides")
        return self._reordered(rows + columns), len(rows)

    def _left(self, factor: Core, rows: int) -> Self:
        return self._derived(
            Core(factor.data), self._layout[:rows] + plain_layout(factor.shape[-1:])
        )

    def _right(self, factor: Core, rows: int) -> Self:
        return self._derived(
            Core(factor.data), plain_layout(factor.shape[:1]) + self._layout[rows:]
        )
