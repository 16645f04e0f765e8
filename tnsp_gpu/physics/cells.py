"""The unit cells of the built-in lattices. A new lattice is one more entry in `CELLS`."""

from typing import NamedTuple

Shift = tuple[int, int]
"""A displacement in cells: rows, columns."""


class Link(NamedTuple):
    """From sublattice `first` to sublattice `second` of the cell at `shift`."""

    first: int
    second: int
    shift: Shift
    first_leg: str = ""
    second_leg: str = ""


class Cell(NamedTuple):
    axes: int
    legs: tuple[tuple[str, ...], ...]
    """For each sublattice, the names of its bonds in the order of a site's array."""
    bonds: tuple[Link, ...]
    second_neighbours: tuple[Link, ...]
    order: tuple[int, int, int]
    """The antiferromagnetic pattern: with (n, a, b), a site's spin points in direction
    (a × (row + column) + b × sublattice) mod n, of n directions that divide the circle."""


_ALONG_ROW = Link(0, 0, (0, 1), "right", "left")
_ALONG_COLUMN = Link(0, 0, (1, 0), "down", "up")

CELLS = {
    "chain": Cell(
        axes=1,
        legs=(("left", "right"),),
        bonds=(_ALONG_ROW,),
        second_neighbours=(Link(0, 0, (0, 2)),),
        order=(2, 1, 0),
    ),
    "square": Cell(
        axes=2,
        legs=(("left", "up", "right", "down"),),
        bonds=(_ALONG_ROW, _ALONG_COLUMN),
        second_neighbours=(Link(0, 0, (1, 1)), Link(0, 0, (1, -1))),
        order=(2, 1, 0),
    ),
    "triangular": Cell(
        axes=2,
        legs=(("left", "up_left", "up", "right", "down_right", "down"),),
        bonds=(_ALONG_ROW, _ALONG_COLUMN, Link(0, 0, (1, 1), "down_right", "up_left")),
        second_neighbours=(Link(0, 0, (1, -1)), Link(0, 0, (1, 2)), Link(0, 0, (2, 1))),
        order=(3, 1, 0),
    ),
    "honeycomb": Cell(
        axes=2,
        legs=(("left", "up", "inner"), ("inner", "right", "down")),
        bonds=(
            Link(0, 1, (0, 0), "inner", "inner"),
            Link(1, 0, (0, 1), "right", "left"),
            Link(1, 0, (1, 0), "down", "up"),
        ),
        second_neighbours=tuple(
            Link(site, site, shift) for site in (0, 1) for shift in ((0, 1), (1, 0), (1, -1))
        ),
        order=(2, 0, 1),
    ),
    # A leg is named after the triangle that it lies in, and the site that it leads to.
    "kagome": Cell(
        axes=2,
        legs=(
            ("up_b", "up_c", "down_b", "down_c"),
            ("up_a", "up_c", "down_a", "down_c"),
            ("up_a", "up_b", "down_a", "down_b"),
        ),
        bonds=(
            Link(0, 1, (0, 0), "up_b", "up_a"),
            Link(0, 2, (0, 0), "up_c", "up_a"),
            Link(1, 2, (0, 0), "up_c", "up_b"),
            Link(0, 1, (0, -1), "down_b", "down_a"),
            Link(0, 2, (-1, 0), "down_c", "down_a"),
            Link(1, 2, (-1, 1), "down_c", "down_b"),
        ),
        second_neighbours=(
            Link(0, 1, (1, -1)),
            Link(0, 1, (-1, 0)),
            Link(0, 2, (-1, 1)),
            Link(0, 2, (0, -1)),
            Link(1, 2, (0, 1)),
            Link(1, 2, (-1, 0)),
        ),
        order=(3, 0, 1),
    ),
}
