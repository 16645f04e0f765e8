"""The corners and edges that stand for the infinite plane around each site.

C0 ─── E1 ─── C1
│      ║      │        Every tensor's leg "in" meets the leg "out" of the one before it,
E0 ══ site ══ E2       clockwise. Corner k lies between the edges k and k + 1. An edge also
│      ║      │        has the legs "ket" and "bra".
C3 ─── E3 ─── C2
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from tnsp_gpu.networks import Snapshot
from tnsp_gpu.peps.environments.ctmrg.unit_cell import UnitCell
from tnsp_gpu.peps.environments.double_layer import PIECE_BYTES, DoubleLayer
from tnsp_gpu.peps.environments.grid import SIDES, Cell
from tnsp_gpu.tensor import Tensor, contract, ones

Place = tuple[int, Cell]
"""A side or corner, from 0 to 3, and the representative cell that it belongs to."""

_BOUNDARY_FIELD = 0.8
_PARTS = ("corners", "edges", "subspaces")


@dataclass
class Environment:
    cell: UnitCell
    corners: dict[Place, Tensor]
    edges: dict[Place, Tensor]
    slice_bytes: int = PIECE_BYTES
    subspaces: dict[Place, Tensor] = field(default_factory=dict)
    """Where each projector's subspace iteration has got to."""
    is_growing: bool = True
    """Whether a singlet's cuts may keep more values than in the last sweep."""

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
                field = _tilt(ket.dim("spins"), strength / (1 + sum(neighbour) % 2))
                tilted = contract(
                    ket, Tensor(field, ("spins", "tilted"), dtype=cell.dtype, device=cell.device)
                )
                edge = contract(tilted, tilted.conj().rename({"ket": "bra"})) * unit
                edges[side, position] = edge / edge.norm()
        return cls(cell, dict.fromkeys(edges, unit), edges)

    def copy(self) -> Self:
        """One that shares the tensors, and that sweeps of this one leave alone."""
        corners, edges, subspaces = map(dict, self._parts())
        return replace(self, corners=corners, edges=edges, subspaces=subspaces)

    def snapshot(self) -> Snapshot:
        """Without the cell. A tensor that stands in several places is stored once."""
        values, tensors = {}, {}
        for name, part in zip(_PARTS, self._parts(), strict=True):
            tensors[name], numbers = _distinct(part)
            values[name] = [[side, *cell, numbers[side, cell]] for side, cell in part]
        return Snapshot(values, tensors)

    @classmethod
    def restored(cls, cell: UnitCell, snapshot: Snapshot) -> Self:
        values, tensors = snapshot
        corners, edges, subspaces = (
            {(side, (r, c)): tensors[name][number] for side, r, c, number in values[name]}
            for name in _PARTS
        )
        return cls(cell.astype(tensors["edges"][0].dtype), corners, edges, subspaces=subspaces)

    def convert(self, cell: UnitCell) -> None:
        """Go on in the precision of `cell`."""
        if cell.dtype != self.cell.dtype:
            self.cell = cell
            for part in self._parts():
                tensors, numbers = _distinct(part)
                tensors = [tensor.astype(cell.dtype) for tensor in tensors]
                part.update({place: tensors[number] for place, number in numbers.items()})

    def _parts(self) -> tuple[dict[Place, Tensor], ...]:
        return self.corners, self.edges, self.subspaces

    def corner(self, number: int, cell: Cell) -> Tensor:
        return self.corners[number % 4, cell]

    def edge(self, side: int, cell: Cell) -> Tensor:
        return self.edges[side % 4, cell]

    def strip(
        self, side: int, cell: Cell, clockwise: bool = True, opened: Sequence[tuple[str, str]] = ()
    ) -> DoubleLayer:
        edge, sites = self.edge(side, cell), [self.cell.tensors[cell]]
        names = {(0, leg): name for leg, name in opened}
        return DoubleLayer.along(
            side, edge, sites, self.slice_bytes, clockwise=clockwise, opened=names
        )

    def bracket(self, side: int, cell: Cell, clockwise: bool = True) -> Tensor:
        """An edge with the corner that follows it, as a block whose "chi" is the corner's leg."""
        near, far = ("in", "out") if clockwise else ("out", "in")
        corner = self.corner(side if clockwise else side - 1, cell).rename(
            {near: "joint", far: "chi"}
        )
        return contract(self.edge(side, cell).rename({near: "free", far: "joint"}), corner)

    def wall(self, side: int, cell: Cell) -> Tensor:
        """An edge with both corners, as a block whose "chi" is the clockwise end."""
        corner = self.corner(side - 1, cell).rename({"in": "end", "out": "free"})
        return contract(self.bracket(side, cell), corner).rename({"end": "free"})

    def bond_environments(self) -> list[Tensor]:
        """What each bond sees of the plane, scaled to give the norm 1.

        The legs of size χ are all summed, so no gauge of the environment changes these.
        """
        found = []
        for position in self.cell.tensors:
            for side in (0, 1):
                facing = self.wall(side + 2, self.cell.beside(position, side))
                names = {"chi": "free", "free": "chi", "ket": "far ket", "bra": "far bra"}
                ring = contract(self.wall(side, position), facing.rename(names))
                found.append(ring / ring.trace({"ket": "far ket", "bra": "far bra"}))
        return found


def _distinct(part: dict[Place, Tensor]) -> tuple[list[Tensor], dict[Place, int]]:
    """Each tensor once, and which of them stands in each place."""
    by_identity = {id(tensor): tensor for tensor in part.values()}
    numbers = {identity: number for number, identity in enumerate(by_identity)}
    return list(by_identity.values()), {place: numbers[id(t)] for place, t in part.items()}


def _tilt(size: int, strength: float) -> np.ndarray[tuple[int, ...], np.dtype[np.float64]]:
    """Invertible, and along no axis of spin."""
    field = np.diag(np.linspace(1, -1, size)) + 0.3 * (np.eye(size, k=1) + np.eye(size, k=-1))
    return np.asarray(np.eye(size) + strength * field, np.float64)
