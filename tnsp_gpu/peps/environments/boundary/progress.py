"""How far the contraction of a lattice has got."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple, Self

from tnsp_gpu.networks import Snapshot
from tnsp_gpu.peps.environments.boundary.density_matrices import FoundMatrices
from tnsp_gpu.peps.environments.boundary.fitting import Boundary
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor

Rows = Sequence[Sequence[Tensor]]
Position = tuple[bool, bool, int]
"""Of a boundary: whether the lattice is transposed, whether it lies below, and its depth."""


class BoundaryProgress(NamedTuple):
    cells: Rows
    """They are part of a snapshot, since another device might balance them to another gauge."""
    matrices: FoundMatrices
    starts: Mapping[Position, Boundary]
    """The latest boundary in each position, if the next χ is to start from it."""
    finished: int = 0
    """How many values of χ have been answered."""
    orientation: int = 0
    """Of the lattice. Those before it are done at this χ."""
    row: int = 0
    """The next to be measured."""
    aboves: Sequence[Boundary] = ()
    """Those above the last rows that were measured, nearest first."""
    belows: Sequence[tuple[int, Boundary]] = ()
    """With the number of rows that each holds."""

    def snapshot(self) -> Snapshot:
        matrices = self.matrices.snapshot()
        values = {
            "place": [self.finished, self.orientation, self.row],
            "depths": [depth for depth, _ in self.belows],
            "starts": [[*position, len(start)] for position, start in self.starts.items()],
        }
        grids = {"cells": self.cells, "aboves": self.aboves, "belows": [b for _, b in self.belows]}
        grids["starts"] = list(self.starts.values())
        tensors = {name: [t for row in rows for t in row] for name, rows in grids.items()}
        return Snapshot({**values, **matrices.values}, {**tensors, **matrices.tensors})

    @classmethod
    def restored(cls, lattice: Lattice, snapshot: Snapshot) -> Self:
        def rows(name: str, length: int) -> Rows:
            tensors = snapshot.tensors.get(name, ())
            return [tensors[first : first + length] for first in range(0, len(tensors), length)]

        finished, orientation, row = snapshot.values["place"]
        depths = snapshot.values["depths"]
        length = len(snapshot.tensors["belows"]) // len(depths) if depths else 1
        stored = iter(snapshot.tensors.get("starts", ()))
        return cls(
            rows("cells", lattice.shape[1]),
            FoundMatrices.restored(lattice, snapshot),
            {(a, b, c): list(islice(stored, n)) for a, b, c, n in snapshot.values["starts"]},
            finished,
            orientation,
            row,
            rows("aboves", length),
            list(zip(depths, rows("belows", length), strict=True)),
        )
