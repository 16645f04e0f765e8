"""Density matrices from a converged environment."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

from tnsp_gpu.peps.environments.ctmrg.environment import Environment
from tnsp_gpu.peps.environments.ctmrg.unit_cell import DOWN, RIGHT, UP
from tnsp_gpu.peps.environments.double_layer import DoubleLayer
from tnsp_gpu.peps.environments.grid import Cell
from tnsp_gpu.physics import Bond, Lattice
from tnsp_gpu.tensor import Piece, Tensor, contract, normalise, pieces

Spin = tuple[int, int, int]
"""A site's row and column in the plane, and its sublattice."""

_FIRST, _SECOND = "first", "second"
_ORDER = (_FIRST, _SECOND, f"{_FIRST}*", f"{_SECOND}*")
_SWAPPED = dict(zip(_ORDER, (_ORDER[1], _ORDER[0], _ORDER[3], _ORDER[2]), strict=True))


def can_read(pair: Bond) -> bool:
    return 0 in pair.shift or max(map(abs, pair.shift)) == 1


class Readout:
    """Each density matrix is contracted once for all the positions that share its tensors.

    With `bonds_on_plaquettes`, neighbouring cells are read from a 2×2 plaquette as diagonal ones
    are. That costs D² times more than a strip, and leaves less to the truncated environment.
    """

    def __init__(
        self,
        environment: Environment,
        lattice: Lattice,
        plaquette_slices: int,
        bonds_on_plaquettes: bool = False,
    ) -> None:
        self._environment, self._cell, self._lattice = environment, environment.cell, lattice
        self._plaquette_slices = plaquette_slices
        self._bonds_on_plaquettes = bonds_on_plaquettes
        self._symmetric = self._cell.is_c4v()
        self._whole_cells: dict[Cell, Tensor] = {}
        self._pairs: dict[tuple[Cell, int, Cell, int], Tensor] = {}

    def site(self, site: int) -> NDArray[Any]:
        spin = self._lattice.position(site)
        matrix = self._within(self._cell.at(*spin[:2]), {spin[2]: _FIRST})
        return self._rotated(matrix, spin, _FIRST).numpy(_FIRST, f"{_FIRST}*")

    def pair(self, pair: Bond) -> NDArray[Any]:
        first = self._lattice.position(pair.first)
        second = (
            first[0] + pair.shift[0],
            first[1] + pair.shift[1],
            self._lattice.position(pair.second)[2],
        )
        if pair.shift < (0, 0):
            matrix = self._ordered_pair(second, first).rename(_SWAPPED)
        else:
            matrix = self._ordered_pair(first, second)
        return self._rotated(self._rotated(matrix, first, _FIRST), second, _SECOND).numpy(_ORDER)

    def prepare_line(self, line: tuple[Bond, ...]) -> None:
        """Contract all pairs along a row in one pass, which holds one block at a time."""
        if line:
            row, column, sublattice = self._lattice.position(line[0].first)
            cell = self._cell.at(row, column)
            matrices = self._straight(cell, sublattice, RIGHT, sublattice, range(1, len(line) + 1))
            for pair, matrix in zip(line, matrices, strict=True):
                if not self._is_plaquette_bond(pair.shift):
                    self._pairs[cell, sublattice, pair.shift, sublattice] = matrix

    def _is_plaquette_bond(self, shift: Cell) -> bool:
        return self._bonds_on_plaquettes and shift in ((0, 1), (1, 0))

    def _ordered_pair(self, first: Spin, second: Spin) -> Tensor:
        """`second` lies in a later row, or in the same row and not to the left."""
        cell, shift = self._cell.at(*first[:2]), (second[0] - first[0], second[1] - first[1])
        if self._symmetric:  # all directions are alike
            shift = min(map(abs, shift)), max(map(abs, shift))
        key = cell, first[2], shift, second[2]
        if key not in self._pairs:
            if shift == (0, 0):
                matrix = self._within(cell, {first[2]: _FIRST, second[2]: _SECOND})
            elif self._is_plaquette_bond(shift):
                matrix = self._plaquette(cell, first[2], 3 if shift[1] else 0, second[2], 3)
            elif 0 in shift:
                side, length = RIGHT if shift[1] else DOWN, max(shift)
                [matrix] = self._straight(
                    cell, first[2], side, second[2], range(length, length + 1)
                )
            else:
                matrix = self._plaquette(cell, first[2], 0 if shift[1] > 0 else 1, second[2], 2)
            self._pairs[key] = matrix
        return self._pairs[key]

    def _rotated(self, matrix: Tensor, spin: Spin, leg: str) -> Tensor:
        rows, columns = self._cell.shape
        rotation = self._cell.rotations.get((spin[0] % rows, spin[1] % columns))
        if rotation is not None:
            for name, factor in ((leg, rotation), (f"{leg}*", rotation.conj())):
                matrix = contract(matrix, factor.rename({"phys.0": name})).rename({"own": name})
        return matrix

    def _within(self, cell: Cell, opened: dict[int, str]) -> Tensor:
        if cell not in self._whole_cells:
            self._whole_cells[cell] = self._whole_cell(cell)
        sublattices = range(self._lattice.sites_per_cell)
        matrix = self._whole_cells[cell].trace(
            {f"phys.{n}": f"phys.{n}*" for n in sublattices if n not in opened}
        )
        return matrix.rename(
            {f"phys.{n}{star}": name + star for n, name in opened.items() for star in ("", "*")}
        )

    def _whole_cell(self, cell: Cell) -> Tensor:
        """Each edge takes the corner that follows it, which leaves a ring of four."""
        left, up, right, down = (self._environment.bracket(side, cell) for side in range(4))
        edge, site = up.rename({"free": "in", "chi": "out"}), self._cell.tensors[cell]
        layer = DoubleLayer.along(UP, edge, [site], self._environment.slice_bytes)
        opposite = down.rename({"chi": "free", "free": "end", "ket": "inner", "bra": "inner*"})
        return layer.density_matrix(left, opposite, right.rename({"free": "chi", "chi": "free"}))

    def _straight(
        self, cell: Cell, first: int, side: int, second: int, distances: range
    ) -> Iterator[Tensor]:
        """From `cell` towards `side`, between two rows of edges.

        C ─── E ───── E ───── E ──── C
        E ═ first ══ site ══ second ═ E
        C ─── E ───── E ───── E ──── C
        """
        wall = self._environment.wall
        block = crossed(
            self._environment, wall(side + 2, cell), side, cell, [(f"phys.{first}", _FIRST)]
        )
        for distance in range(1, distances.stop):
            cell = self._cell.beside(cell, side)
            if distance in distances:
                back = crossed(
                    self._environment,
                    wall(side, cell),
                    side + 2,
                    cell,
                    [(f"phys.{second}", _SECOND)],
                )
                yield contract(block, back.rename({"chi": "free", "free": "chi"}))
                del back
            if distance + 1 < distances.stop:
                block = crossed(self._environment, normalise(block)[0], side, cell, [])

    def _plaquette(self, cell: Cell, first: int, number: int, second: int, turns: int) -> Tensor:
        """A ring of four enlarged corners. Open are `number`, and the one 2 or 3 `turns` after it.

        The ring is cut into two halves of an open and a traced corner, and the two legs of size χ
        between the halves are sliced.
        """
        environment = self._environment
        ring = [cell]
        for turn in range(3):
            ring.append(self._cell.beside(ring[-1], number + turn + 2))

        spins = {0: [(f"phys.{first}", _FIRST)], turns: [(f"phys.{second}", _SECOND)]}

        def corner(place: int, part: Piece) -> Tensor:
            """Built from its sliced end, which is "in" for the first of a half and else "out"."""
            k, site, opened = number + place, ring[place], spins.get(place, [])
            clockwise = place % 2 == 0
            block = environment.bracket(k if clockwise else k + 1, site, clockwise)
            strip = environment.strip(k + 1 if clockwise else k, site, clockwise, opened)
            cut = "a" if place in (0, 3) else "b"
            built = strip.passed(part.of(block, "free"))
            return built.rename({"free": cut, "inner": f"{cut} ket", "inner*": f"{cut} bra"})

        def parts(place: int) -> Iterator[Piece]:
            edge = environment.edge(number + place, ring[place])
            return pieces(edge, "in", -(-edge.dim("in") // self._plaquette_slices))

        total = None
        for a in parts(0):
            near, last = corner(0, a), corner(3, a)
            for b in parts(2):
                half = contract(near, corner(1, b))
                piece = contract(half, contract(corner(2, b), last))
                total = piece if total is None else total + piece
                del half
            del near, last
        assert total is not None
        return total


def crossed(
    environment: Environment, block: Tensor, side: int, cell: Cell, opened: list[tuple[str, str]]
) -> Tensor:
    """A block that spans both rows of edges, moved one site towards `side`."""
    names = {"out": "free", "in": "end", "ket": "inner", "bra": "inner*"}
    opposite = environment.edge(side + 1, cell).rename(names)
    return environment.strip(side - 1, cell, opened=opened).crossed(block, opposite)
