"""The unit cell of an infinite network, with equal tensors stored once."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tnsp_gpu.networks import Snapshot
from tnsp_gpu.peps.environments.grid import SIDES, Cell, Grid
from tnsp_gpu.tensor import Tensor, contract, svd
from tnsp_gpu.tensor.dtypes import DTypeLike

LEFT, UP, RIGHT, DOWN = range(4)
"""Sides are numbered clockwise, modulo 4."""
ORIGIN = (0, 0)

_STEPS = ((0, -1), (-1, 0), (0, 1), (1, 0))
_EQUAL = 1e-11


@dataclass(frozen=True)
class UnitCell:
    """Positions that a translation of the network maps onto each other share one tensor.

    Tensors that differ by a unitary on their one physical leg count as equal, as on the two
    sublattices of many antiferromagnets: the network of ket and bra cannot tell them apart.
    """

    shape: tuple[int, int]
    tensors: dict[Cell, Tensor]
    """For the representatives only."""
    representatives: dict[Cell, Cell]
    rotations: dict[Cell, Tensor]
    """Legs (own, phys.0): what turns the representative's tensor into this position's."""
    is_singlet: bool = False
    """Whether the tensors single out no axis of spin, so that the environment must not either."""

    @classmethod
    def of(cls, grid: Grid, is_singlet: bool = False) -> Self:
        rows, columns = len(grid.cells), len(grid.cells[0])
        given = {(r, c): grid.cells[r][c] for r in range(rows) for c in range(columns)}

        def moved(cell: Cell, shift: Cell) -> Cell:
            return (cell[0] + shift[0]) % rows, (cell[1] + shift[1]) % columns

        shifts = [
            shift
            for shift in given
            if shift == (0, 0)
            or all(_alike(given[cell], given[moved(cell, shift)]) for cell in given)
        ]
        representatives = {cell: min(moved(cell, shift) for shift in shifts) for cell in given}
        rotations = {
            cell: _rotation(given[source], given[cell])
            for cell, source in representatives.items()
            if not given[cell].allclose(given[source], _EQUAL)
        }
        tensors = {cell: given[cell] for cell in representatives.values()}
        return cls((rows, columns), tensors, representatives, rotations, is_singlet)

    def snapshot(self) -> Snapshot:
        values = {
            "shape": list(self.shape),
            "representatives": [[*cell, *source] for cell, source in self.representatives.items()],
            "cells": list(map(list, self.tensors)),
            "rotated": list(map(list, self.rotations)),
            "singlet": self.is_singlet,
        }
        tensors = {"cells": [*self.tensors.values()], "rotated": [*self.rotations.values()]}
        return Snapshot(values, tensors)

    @classmethod
    def restored(cls, snapshot: Snapshot) -> Self:
        values = snapshot.values
        tensors, rotations = (
            dict(zip(map(tuple, values[key]), snapshot.tensors.get(key, ()), strict=True))
            for key in ("cells", "rotated")
        )
        representatives = {(r, c): (row, column) for r, c, row, column in values["representatives"]}
        is_singlet = values.get("singlet", False)
        return cls(tuple(values["shape"]), tensors, representatives, rotations, is_singlet)

    def at(self, row: int, column: int) -> Cell:
        """The representative of any position in the plane."""
        return self.representatives[row % self.shape[0], column % self.shape[1]]

    def beside(self, cell: Cell, *sides: int) -> Cell:
        """The representative that is reached by one step towards each of `sides`."""
        steps = [_STEPS[side % 4] for side in sides]
        return self.at(cell[0] + sum(s[0] for s in steps), cell[1] + sum(s[1] for s in steps))

    def plaquette(self, cell: Cell, corner: int = 0) -> list[Cell]:
        """The 2×2 cells that have this one at that corner, clockwise from it."""
        steps = [corner + 2, corner + 3, corner + 4]
        return [self.beside(cell, *steps[:count]) for count in range(4)]

    def structure(self) -> object:
        """Equal for cells that can share an environment."""
        shapes = {cell: tensor.shape for cell, tensor in self.tensors.items()}
        return self.representatives, shapes, self.dtype.kind, self.device, self.is_c4v()

    @property
    def dtype(self) -> np.dtype[np.inexact]:
        return self.tensors[0, 0].dtype

    @property
    def device(self) -> str:
        return self.tensors[0, 0].device

    def astype(self, dtype: DTypeLike) -> Self:
        return replace(self, tensors={cell: t.astype(dtype) for cell, t in self.tensors.items()})

    def is_c4v(self) -> bool:
        """Whether there is one real tensor, with all the symmetries of the square."""
        tensor = self.tensors[0, 0]
        if len(self.tensors) > 1 or tensor.dtype.kind == "c" or len(set(tensor.shape[:4])) > 1:
            return False
        turned = tensor.rename(dict(zip(SIDES, SIDES[1:] + SIDES[:1], strict=True)))
        mirrored = tensor.rename({"left": "right", "right": "left"})
        return tensor.allclose(turned, _EQUAL) and tensor.allclose(mirrored, _EQUAL)


def _alike(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape:
        return False
    if first.allclose(second, _EQUAL):
        return True
    if first.ndim > len(SIDES) + 1:
        return False
    return (
        contract(first, _rotation(first, second)).rename({"own": "phys.0"}).allclose(second, _EQUAL)
    )


def _rotation(source: Tensor, target: Tensor) -> Tensor:
    """The unitary on the physical leg that brings `source` closest to `target`."""
    u, _, v = svd(contract(target.rename({"phys.0": "own"}), source.adjoint()), "own")
    return contract(u, v)
