"""The corners and edges that stand for the infinite plane around each site.

C0 ─── E1 ─── C1
│      ║      │        Every tensor's leg "in" meets the leg "out" of the one before it,
E0 ══ site ══ E2       clockwise. Corner k lies between the edges k and k + 1. An edge also
│      ║      │        has the legs "ket" and "bra".
C3 ─── E3 ─── C2

A tensor with the legs chi, ket, bra and free is a set of vectors on a cut, one for each `free`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tnsp_gpu.networks import Snapshot
from tnsp_gpu.peps.environments.ctmrg.unit_cell import UnitCell
from tnsp_gpu.peps.environments.double_layer import PIECE_BYTES, DoubleLayer
from tnsp_gpu.peps.environments.grid import SIDES, Cell
from tnsp_gpu.tensor import Tensor, contract, normalise, ones

Coordinate = tuple[int, Cell]
"""A side or corner, from 0 to 3, and the representative cell that it belongs to."""

_BOUNDARY_FIELD = 0.8
_PARTS = ("corners", "edges", "subspaces")


@dataclass(frozen=True, eq=False)
class Environment:
    cell: UnitCell
    corners: Mapping[Coordinate, Tensor]
    edges: Mapping[Coordinate, Tensor]
    subspaces: Mapping[Coordinate, Tensor]
    """Where each projector's subspace iteration has got to."""
    chi: int = 1
    """The most values that the last move could keep."""
    dropped: float = 0.0
    """The largest relative value that it dropped."""
    piece_bytes: int = PIECE_BYTES

    @classmethod
    def start(cls, cell: UnitCell) -> Self:
        """χ = 1, with each edge made of the neighbouring site.

        A field on those sites tips a state with a broken symmetry into one pure phase. It
        acts on the physical leg, so all sides favour the same phase whatever the bonds' gauge.
        A singlet gets none: it has no phase to choose, and the field would split its multiplets.
        """
        strength = 0 if cell.is_singlet else _BOUNDARY_FIELD
        unit = ones((1, 1), ("in", "out"), dtype=cell.dtype, device=cell.device)
        edges = {}
        for position in cell.tensors:
            for side in range(4):
                neighbour = cell.beside(position, side)
                ket = cell.tensors[neighbour].fuse("phys", "spins").rename({SIDES[side - 2]: "ket"})
                # Unequal on the two sublattices, so that staggered order feels it too.
                tilted = _tilted(ket, strength / (1 + sum(neighbour) % 2))
                edge = contract(tilted, tilted.adjoint().rename({"ket": "bra"})) * unit
                edges[side, position] = normalise(edge)[0]
        return cls(cell, dict.fromkeys(edges, unit), edges, {})

    def snapshot(self) -> Snapshot:
        """Its tensors, without the cell. One that stands on several sides is stored once."""
        values, tensors = {}, {}
        for name, part in zip(_PARTS, (self.corners, self.edges, self.subspaces), strict=True):
            distinct = {id(tensor): tensor for tensor in part.values()}
            numbers = {identity: number for number, identity in enumerate(distinct)}
            tensors[name] = list(distinct.values())
            values[name] = [[side, *cell, numbers[id(t)]] for (side, cell), t in part.items()]
        return Snapshot(values, tensors)

    @classmethod
    def restored(cls, cell: UnitCell, snapshot: Snapshot, chi: int, dropped: float) -> Self:
        values, tensors = snapshot
        corners, edges, subspaces = (
            {(side, (r, c)): tensors[name][number] for side, r, c, number in values[name]}
            for name in _PARTS
        )
        return cls(cell.astype(tensors["edges"][0].dtype), corners, edges, subspaces, chi, dropped)

    def around(self, cell: UnitCell) -> Self:
        """The same tensors around a cell of the same sizes, and in its precision."""
        values, tensors = self.snapshot()
        converted = {name: [t.astype(cell.dtype) for t in part] for name, part in tensors.items()}
        found = self.restored(cell, Snapshot(values, converted), self.chi, self.dropped)
        return replace(found, cell=cell, piece_bytes=self.piece_bytes)

    def corner(self, number: int, cell: Cell) -> Tensor:
        return self.corners[number % 4, cell]

    def edge(self, side: int, cell: Cell) -> Tensor:
        return self.edges[side % 4, cell]

    def layer(
        self, side: int, cell: Cell, clockwise: bool = True, opened: Mapping[int, str] | None = None
    ) -> DoubleLayer:
        """An edge and its site. `opened` names the sublattices whose spins are not traced."""
        edge, sites = self.edge(side, cell), [self.cell.tensors[cell]]
        legs = {(0, f"phys.{n}"): name for n, name in (opened or {}).items()}
        return DoubleLayer.along(
            side, edge, sites, self.piece_bytes, clockwise=clockwise, opened=legs
        )

    def edge_with_corner(self, side: int, cell: Cell, clockwise: bool = True) -> Tensor:
        """With the corner that follows it, as vectors whose "chi" is the corner's leg."""
        near, far = ("in", "out") if clockwise else ("out", "in")
        corner = self.corner(side if clockwise else side - 1, cell)
        edge = self.edge(side, cell).rename({near: "free", far: "joint"})
        return contract(edge, corner.rename({near: "joint", far: "chi"}))

    def edge_with_corners(self, side: int, cell: Cell) -> Tensor:
        """As vectors whose "chi" is the clockwise end."""
        corner = self.corner(side - 1, cell).rename({"in": "end", "out": "free"})
        return contract(self.edge_with_corner(side, cell), corner).rename({"end": "free"})

    def bond_environments(self) -> list[Tensor]:
        """What each bond sees of the plane, scaled to give the norm 1.

        The legs of size χ are all summed, so no gauge of the environment changes these.
        """
        found = []
        for position in self.cell.tensors:
            for side in (0, 1):
                facing = self.edge_with_corners(side + 2, self.cell.beside(position, side))
                names = {"chi": "free", "free": "chi", "ket": "far ket", "bra": "far bra"}
                ring = contract(self.edge_with_corners(side, position), facing.rename(names))
                found.append(ring / ring.trace({"ket": "far ket", "bra": "far bra"}))
        return found


def _tilted(ket: Tensor, strength: float) -> Tensor:
    """By a field that is invertible, and along no axis of spin."""
    size = ket.dim("spins")
    field = np.diag(np.linspace(1, -1, size)) + 0.3 * (np.eye(size, k=1) + np.eye(size, k=-1))
    matrix = np.eye(size) + strength * field
    return contract(ket, Tensor(matrix, ("spins", "tilted"), dtype=ket.dtype, device=ket.device))
