"""Density matrices from a converged environment."""

from collections.abc import Iterator

from tnsp_gpu.peps.environments.ctmrg.environment import Environment
from tnsp_gpu.peps.environments.ctmrg.unit_cell import DOWN, RIGHT, UP
from tnsp_gpu.peps.environments.double_layer import DoubleLayer
from tnsp_gpu.peps.environments.grid import Cell
from tnsp_gpu.physics import Bond, Lattice
from tnsp_gpu.tensor import Piece, Tensor, contract, normalise, pieces

Spin = tuple[int, int, int]
"""A site's row and column in the plane, and its sublattice."""
Pair = tuple[int, int]

_FIRST, _SECOND = "first", "second"
_ORDER = (_FIRST, _SECOND, f"{_FIRST}*", f"{_SECOND}*")
_SWAPPED = dict(zip(_ORDER, (_ORDER[1], _ORDER[0], _ORDER[3], _ORDER[2]), strict=True))
_FACING = {"chi": "free", "free": "chi"}
# For a pair's shift: its first corner of the plaquette, and the turns to its second.
_OPEN_CORNERS = {(0, 1): (3, 3), (1, 0): (0, 3), (1, 1): (0, 2), (1, -1): (1, 2)}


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
        plaquette_pieces: int,
        bonds_on_plaquettes: bool = False,
    ) -> None:
        self._environment, self._cell, self._lattice = environment, environment.cell, lattice
        self._plaquette_pieces = plaquette_pieces
        self._bonds_on_plaquettes = bonds_on_plaquettes
        self._symmetric = self._cell.is_c4v()
        self._cells: dict[Cell, Tensor] = {}
        self._pairs: dict[tuple[Cell, Cell, Pair], Tensor] = {}

    def site(self, site: int) -> Tensor:
        spin = self._lattice.position(site)
        matrix = self._within(self._cell.at(*spin[:2]), {spin[2]: _FIRST})
        return self._rotated(matrix, spin, _FIRST).permute(_FIRST, f"{_FIRST}*")

    def pair(self, pair: Bond) -> Tensor:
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
        return self._rotated(self._rotated(matrix, first, _FIRST), second, _SECOND).permute(_ORDER)

    def prepare_line(self, line: tuple[Bond, ...]) -> None:
        """Contract all pairs along a row in one pass."""
        if line:
            row, column, sublattice = self._lattice.position(line[0].first)
            cell, ends = self._cell.at(row, column), (sublattice, sublattice)
            matrices = along_line(self._environment, cell, RIGHT, ends, range(1, len(line) + 1))
            for pair, matrix in zip(line, matrices, strict=True):
                if not self._is_plaquette_bond(pair.shift):
                    self._pairs[cell, pair.shift, ends] = matrix

    def _is_plaquette_bond(self, shift: Cell) -> bool:
        return self._bonds_on_plaquettes and shift in ((0, 1), (1, 0))

    def _ordered_pair(self, first: Spin, second: Spin) -> Tensor:
        """`second` lies in a later row, or in the same row and not to the left."""
        cell, shift = self._cell.at(*first[:2]), (second[0] - first[0], second[1] - first[1])
        if self._symmetric:  # all directions are alike
            shift = min(map(abs, shift)), max(map(abs, shift))
        sublattices = first[2], second[2]
        if (cell, shift, sublattices) not in self._pairs:
            self._pairs[cell, shift, sublattices] = self._contracted(cell, shift, sublattices)
        return self._pairs[cell, shift, sublattices]

    def _contracted(self, cell: Cell, shift: Cell, sublattices: Pair) -> Tensor:
        if shift == (0, 0):
            return self._within(cell, dict(zip(sublattices, (_FIRST, _SECOND), strict=True)))
        if 0 in shift and not self._is_plaquette_bond(shift):
            side, distances = RIGHT if shift[1] else DOWN, range(max(shift), max(shift) + 1)
            return next(along_line(self._environment, cell, side, sublattices, distances))
        corners = _OPEN_CORNERS[shift]
        return on_plaquette(self._environment, cell, *corners, sublattices, self._plaquette_pieces)

    def _rotated(self, matrix: Tensor, spin: Spin, leg: str) -> Tensor:
        rows, columns = self._cell.shape
        rotation = self._cell.rotations.get((spin[0] % rows, spin[1] % columns))
        if rotation is not None:
            for name, factor in ((leg, rotation), (f"{leg}*", rotation.adjoint())):
                matrix = contract(matrix, factor.rename({"phys.0": name})).rename({"own": name})
        return matrix

    def _within(self, cell: Cell, opened: dict[int, str]) -> Tensor:
        if cell not in self._cells:
            self._cells[cell] = of_cell(self._environment, cell)
        sublattices = range(self._lattice.sites_per_cell)
        matrix = self._cells[cell].trace(
            {f"phys.{n}": f"phys.{n}*" for n in sublattices if n not in opened}
        )
        return matrix.rename(
            {f"phys.{n}{star}": name + star for n, name in opened.items() for star in ("", "*")}
        )


def of_cell(environment: Environment, cell: Cell) -> Tensor:
    """Each edge takes the corner that follows it, which leaves a ring of four."""
    left, up, right, down = (environment.edge_with_corner(side, cell) for side in range(4))
    edge, site = up.rename({"free": "in", "chi": "out"}), environment.cell.tensors[cell]
    layer = DoubleLayer.along(UP, edge, [site], environment.piece_bytes)
    opposite = down.rename({"chi": "free", "free": "end", "ket": "inner", "bra": "inner*"})
    return layer.density_matrix(left, opposite, right.rename(_FACING))


def along_line(
    environment: Environment, cell: Cell, side: int, sublattices: Pair, distances: range
) -> Iterator[Tensor]:
    """From `cell` towards `side`, between two rows of edges.

    C ─── E ───── E ───── E ──── C
    E ═ first ══ site ══ second ═ E
    C ─── E ───── E ───── E ──── C
    """
    end, (first, second) = environment.edge_with_corners, sublattices
    behind = crossed(environment, end(side + 2, cell), side, cell, {first: _FIRST})
    for distance in range(1, distances.stop):
        cell = environment.cell.beside(cell, side)
        if distance in distances:
            ahead = crossed(environment, end(side, cell), side + 2, cell, {second: _SECOND})
            yield contract(behind, ahead.rename(_FACING))
            del ahead
        if distance + 1 < distances.stop:
            behind = normalise(behind)[0]
            behind = crossed(environment, behind, side, cell, {})


def on_plaquette(
    environment: Environment, cell: Cell, number: int, turns: int, sublattices: Pair, count: int
) -> Tensor:
    """A ring of four enlarged corners. Open are `number`, and the one 2 or 3 `turns` after it.

    The ring is cut into two halves of an open and a traced corner, and the two legs of size χ
    between the halves are each cut into `count` pieces.
    """
    ring = environment.cell.plaquette(cell, number)
    opened = {0: {sublattices[0]: _FIRST}, turns: {sublattices[1]: _SECOND}}

    def corner(turn: int, piece: Piece) -> Tensor:
        """Built from its cut end, which is "in" for the first of a half and else "out"."""
        k, site, clockwise = number + turn, ring[turn], turn % 2 == 0
        vectors = environment.edge_with_corner(k if clockwise else k + 1, site, clockwise)
        layer = environment.layer(k + 1 if clockwise else k, site, clockwise, opened.get(turn))
        cut, built = "a" if turn in (0, 3) else "b", layer.passed(piece.of(vectors, "free"))
        return built.rename({"free": cut, "inner": f"{cut} ket", "inner*": f"{cut} bra"})

    def parts(turn: int) -> Iterator[Piece]:
        edge = environment.edge(number + turn, ring[turn])
        return pieces(edge, "in", -(-edge.dim("in") // count))

    total = None
    for a in parts(0):
        near, last = corner(0, a), corner(3, a)
        for b in parts(2):
            term = contract(contract(near, corner(1, b)), contract(corner(2, b), last))
            total = term if total is None else total + term
        del near, last
    assert total is not None
    return total


def crossed(
    environment: Environment, vectors: Tensor, side: int, cell: Cell, opened: dict[int, str]
) -> Tensor:
    """Vectors that span both rows of edges, moved one site towards `side`."""
    names = {"out": "free", "in": "end", "ket": "inner", "bra": "inner*"}
    opposite = environment.edge(side + 1, cell).rename(names)
    return environment.layer(side - 1, cell, opened=opened).crossed(vectors, opposite)
