from collections import Counter

import pytest
from support import dense

from tnsp_gpu.physics import Lattice
from tnsp_gpu.physics.colouring import colour

PLANES = ("square", "triangular", "honeycomb", "kagome")
CASES = [
    *(("chain", [n], "open") for n in (1, 2, 5)),
    *(("chain", [n], "periodic") for n in (2, 3, 6)),
    *(("chain", [n], "infinite") for n in (1, 2)),
    *((kind, size, "open") for kind in PLANES for size in ([1, 1], [1, 4], [4, 1], [3, 4])),
    *((kind, size, "periodic") for kind in PLANES for size in ([2, 2], [3, 3], [4, 5])),
    *((kind, size, "infinite") for kind in PLANES for size in ([1, 1], [2, 3])),
    *((kind, [3, 2], ["periodic", "open"]) for kind in PLANES),
    *((kind, [1, 3], ["open", "periodic"]) for kind in PLANES),
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_bonds_and_second_neighbours(case):
    lattice = Lattice(*case)
    assert lattice.site_count == dense.site_count(lattice)
    assert [bond.sites for bond in lattice.bonds] == dense.bonds(lattice)
    for site, ends in enumerate(lattice.ends):
        assert lattice.site(*lattice.position(site)) == site
        assert len({end.leg for end in ends} & set(lattice.legs(site))) == len(ends)

    expected = dense.second_neighbours(lattice)
    if not lattice.is_infinite and any(first == second for first, second in expected):
        with pytest.raises(ValueError, match="its own second neighbour"):
            lattice.pairs(2)
    else:
        assert Counter(pair.sites for pair in lattice.pairs(2)) == Counter(expected)


@pytest.mark.parametrize(
    ("kind", "routes"), [("square", 2), ("triangular", 2), ("honeycomb", 1), ("kagome", 1)]
)
@pytest.mark.parametrize("size", [[2, 2], [3, 4]])
def test_paths_between_second_neighbours(kind, routes, size):
    lattice = Lattice(kind, size, "infinite")
    assert {len(lattice._paths(pair)) for pair in lattice.second_neighbours} == {routes}


def test_graph():
    pairs = [(0, 1), (3, 1), (0, 1)]
    graph = Lattice.from_bonds(pairs)
    assert [bond.sites for bond in graph.bonds] == pairs
    assert [len(graph.legs(site)) for site in range(graph.site_count)] == [2, 3, 0, 1]
    assert graph != Lattice.from_bonds(pairs[:2])
    with pytest.raises(ValueError, match="no second neighbours"):
        graph.pairs(2)


@pytest.mark.parametrize(
    "lattice",
    [
        Lattice("Square", (2, 3), ["open", "periodic"]),
        Lattice("chain", 4),
        Lattice.from_bonds([(1, 0)]),
    ],
    ids=str,
)
def test_repr_rebuilds_the_lattice(lattice):
    assert {eval(repr(lattice))} == {lattice}


@pytest.mark.parametrize(
    "lattice",
    [
        Lattice("square", [4, 4], "periodic"),
        Lattice("honeycomb", [1, 1], "infinite"),
        Lattice("triangular", [3, 3], "infinite"),
        Lattice("kagome", [2, 2], "periodic"),
        Lattice.from_bonds([(0, 2), (2, 1), (1, 3), (3, 0), (4, 5)]),
    ],
    ids=str,
)
def test_neel_pattern_turns_every_bond_alike(lattice):
    turns = lattice.neel_pattern()
    angle = 1 / 3 if lattice.kind in ("triangular", "kagome") else 1 / 2
    assert turns[0] == 0
    for first, second in dense.bonds(lattice):
        difference = abs(turns[first] - turns[second])
        assert min(difference, 1 - difference) == pytest.approx(angle)


@pytest.mark.parametrize(("size", "fix"), [([1, 1], "2, 2"), ([3, 3], "4, 4"), ([2, 3], "2, 4")])
def test_cell_that_cannot_hold_neel_order(size, fix):
    with pytest.raises(ValueError, match=rf"use size = \[{fix}\]"):
        Lattice("square", size, "infinite").neel_pattern()


def test_line():
    assert [pair.sites for pair in Lattice("square", [3, 5]).line(2)] == [(6, 7), (6, 8)]
    cell = Lattice("honeycomb", [1, 2], "infinite")
    assert [pair.sites for pair in cell.line(3)] == [(0, 2), (0, 0), (0, 2)]
    with pytest.raises(ValueError, match="4 at most"):
        Lattice("square", [3, 5]).line(5)


def test_colours_share_no_site_and_no_kind():
    assert colour([(0, 1), (1, 2), (2, 3), (4, 5)], "aaab") == [[0, 2], [1], [3]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("sqare", [2, 2]), "did you mean 'square'"),
        (("square", [2]), "rows, columns"),
        (("chain", [0]), "from 1 up"),
        (("square", [2000, 2000]), "exceeds the limit"),
        (("square", [2, 2], "periodc"), "did you mean 'periodic'"),
        (("square", [2, 2], ["open", "infinite"]), "does not suit"),
        (("square", [2, 2], ["open"]), "does not suit"),
        (("square", [1, 4], "periodic"), "its own neighbour"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        Lattice(*arguments)


@pytest.mark.parametrize("pairs", [[], [(0, 0)], [(-1, 2)]])
def test_refused_graphs(pairs):
    with pytest.raises(ValueError, match="two different sites"):
        Lattice.from_bonds(pairs)


def test_site_or_range_that_does_not_exist():
    with pytest.raises(ValueError, match="no site 3"):
        Lattice("chain", 3).legs(3)
    with pytest.raises(ValueError, match="range is 1 or 2"):
        Lattice("chain", 5).pairs(3)


@pytest.mark.parametrize("kind", ["square", "triangular", "honeycomb", "kagome"])
@pytest.mark.parametrize("size", [[1, 5], [2, 3], [5, 4]])
@pytest.mark.parametrize("boundary", ["open", ["open", "periodic"], "infinite"])
def test_pairs_and_neighbours_are_counted_without_being_listed(kind, size, boundary):
    lattice = Lattice(kind, size, boundary)
    assert [lattice._pair_count(n) for n in (1, 2)] == [len(lattice.pairs(n)) for n in (1, 2)]
    assert lattice._most_neighbours == max(map(len, lattice.ends))
