from collections import Counter

import numpy as np
import pytest
from support import dense
from support.states import generic_state, relative_error

from tnsp_gpu import LegError
from tnsp_gpu.peps import PEPS, PESS
from tnsp_gpu.peps.environments.grid import SIDES, Grid, grid_sizes
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.physics import Lattice

SQUARE = Lattice("square", [2, 2])
SHAPES = [(1, 1, 2, 3, 2), (2, 1, 1, 4, 2), (1, 3, 5, 1, 2), (5, 4, 1, 1, 2)]


def arrays(changes=None):
    generator = np.random.default_rng(0)
    return list(
        (dict(enumerate(map(generator.standard_normal, SHAPES))) | (changes or {})).values()
    )


def test_axes_are_left_up_right_down_phys(device):
    given = arrays()
    state = PEPS.from_arrays(SQUARE, given, device=device)
    expected = np.einsum("xyabp,azwcq,ubdvr,dcmns->pqrs", *given)
    given[0][:] = 0  # the state has its own copy
    assert np.allclose(dense.wave_function(state), expected)
    assert [tensor.shape for tensor in state.tensors()] == [
        tuple(size for size in shape if size > 1) for shape in SHAPES
    ]
    assert (state.bond_dim, state.phys_dim, state.device) == (5, 2, device)


def test_double_bonds_and_loops_have_their_own_names(device):
    state = PEPS.random(Lattice("square", [2, 2], "periodic"), 2, device=device)
    uses = Counter(name for tensor in state.tensors() for name in tensor.names[:-1])
    assert list(uses.values()) == [2] * 8
    (tensor,) = PEPS.random(Lattice("chain", 1, "infinite"), 2, device=device).tensors()
    assert tensor.names == ("bond.0'", "bond.0", "phys.0")


def test_types_are_promoted(device):
    mixed = arrays({1: np.ones(SHAPES[1], np.complex64)})
    assert PEPS.from_arrays(SQUARE, mixed, device=device).dtype == np.complex128
    assert PEPS.product(SQUARE, [[1, 0]] * 4, device=device).dtype == np.float64
    assert PEPS.product(SQUARE, [[1, 0]] * 4, dtype="real", device=device).dtype == np.float32


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (arrays()[:3], ValueError, "needs 4 arrays, not 3"),
        (arrays({1: np.ones((2, 4, 2))}), LegError, "site 1 needs .*left, up, right, down, phys"),
        (arrays({1: np.ones((3, 1, 1, 4, 2))}), LegError, "size 2, .*'left' of site 1, has size 3"),
        (arrays({1: np.ones((2, 2, 1, 4, 2))}), LegError, "'up' of site 1 lies at an open edge"),
        (arrays({1: np.ones((2, 1, 1, 4, 3))}), LegError, "'phys' has size 2 on site 0 and 3"),
        (arrays({1: np.ones((2, 1, 1, 0, 2))}), LegError, "site 1 .*size 1 or more"),
        (arrays({2: np.zeros(SHAPES[2])}), ValueError, "tensor 2 of the state is zero"),
        (arrays({2: np.full(SHAPES[2], np.nan)}), ValueError, "tensor 2 .*NaN"),
        (arrays({2: np.full(SHAPES[2], np.inf)}), ValueError, "tensor 2 .*infinity"),
        (arrays({2: np.full(SHAPES[2], "a")}), TypeError, "str"),
    ],
)
def test_refused_arrays(given, error, message, device):
    with pytest.raises(error, match=message):
        PEPS.from_arrays(SQUARE, given, device=device)


@pytest.mark.parametrize("ansatz", [PEPS, PESS])
def test_other_refusals(ansatz, device):
    lattice = Lattice("kagome", [1, 1])
    for count in (2, 4):
        with pytest.raises(ValueError, match="3 sites"):
            ansatz.product(lattice, [[1, 0]] * count, device=device)
    with pytest.raises(ValueError, match="bond_dim must be at least 1"):
        ansatz.random(lattice, 0, device=device)
    with pytest.raises(TypeError, match="imaginary"):
        generic_state(lattice, 2, device, ansatz=ansatz).astype("float64")
    with pytest.raises(ValueError, match="lives on the kagome lattice"):
        PESS.random(SQUARE, 2, device=device)


@pytest.mark.parametrize("ansatz", [PEPS, PESS])
def test_random_states_are_seeded_and_the_same_on_every_device(ansatz, device):
    lattice = Lattice("kagome", [1, 2])
    here, host, other = (
        dense.wave_function(ansatz.random(lattice, 2, seed=seed, device=where))
        for seed, where in ((1, device), (1, "cpu"), (2, device))
    )
    assert np.allclose(here, host)
    assert not np.allclose(here, other)


def test_pess_joins_the_triangles_of_the_kagome_lattice(device):
    state = generic_state(Lattice("kagome", [2, 2], "periodic"), 2, device, ansatz=PESS)
    tensors = [
        node.rename({leg: f"{leg}{site}" for leg in node.names})
        for site, node in enumerate(state.nodes[:12])
    ]
    up = [(0, 1, 2), (3, 4, 5), (6, 7, 8), (9, 10, 11)]
    down = [(0, 4, 8), (3, 1, 11), (6, 10, 2), (9, 7, 5)]
    simplices = [
        node.rename({corner: f"{leg}{site}" for corner, site in zip("abc", sites, strict=True)})
        for node, leg, sites in zip(
            state.nodes[12:], ["up"] * 4 + ["down"] * 4, up + down, strict=True
        )
    ]
    ordered = [
        t for n in range(4) for t in (simplices[n], *tensors[3 * n : 3 * n + 3], simplices[4 + n])
    ]
    expected = dense.contracted(ordered, [f"phys{site}" for site in range(12)])
    assert relative_error(dense.wave_function(state), expected) < 1e-12


@pytest.mark.parametrize(
    ("ansatz", "lattice"),
    [
        (PEPS, Lattice("chain", 3)),
        (PEPS, Lattice("square", [2, 3])),
        (PEPS, Lattice("triangular", [3, 3])),
        (PEPS, Lattice("triangular", [2, 2], "periodic")),
        (PEPS, Lattice("honeycomb", [2, 2], "periodic")),
        (PEPS, Lattice("kagome", [2, 2])),
        (PESS, Lattice("kagome", [2, 2], "periodic")),
    ],
    ids=str,
)
def test_grid_holds_the_same_wave_function(ansatz, lattice, device):
    state = generic_state(lattice, 2, device, ansatz=ansatz)
    cells, sizes = Grid.of(state).cells, grid_sizes(StateShape.of(state))
    rows, columns = lattice.shape
    tensors, physical = [], []
    for r, c in np.ndindex(rows, columns):
        cell = cells[r][c]
        assert [cell.dim(side) for side in SIDES] == [sizes[r][c][side] for side in SIDES]
        names = {f"phys.{n}": f"p{r}{c}{n}" for n in range(lattice.sites_per_cell)}
        physical += names.values()
        names |= {"left": f"h{r}{c}", "right": f"h{r}{(c + 1) % columns}"}
        names |= {"up": f"v{r}{c}", "down": f"v{(r + 1) % rows}{c}"}
        edges = [side for side in SIDES if cell.dim(side) == 1]
        tensors.append(
            cell.squeeze(edges).rename({k: v for k, v in names.items() if k not in edges})
        )
    found, expected = dense.contracted(tensors, physical), dense.wave_function(state)
    assert np.allclose(found / np.linalg.norm(found), expected / np.linalg.norm(expected))


@pytest.mark.parametrize("ansatz", [PEPS, PESS])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_a_shape_gives_back_a_state_of_its_sizes_on_any_sample(ansatz, boundary):
    large, small = (
        ansatz.random(Lattice("kagome", size, boundary), 3, phys_dim=4, dtype="complex64")
        for size in ([5, 2], [3, 2])
    )
    made = StateShape.of(large).sample(3).state("cpu")
    assert (type(made), made.lattice, made.dtype) == (ansatz, small.lattice, small.dtype)
    assert [node.shape for node in made.nodes] == [node.shape for node in small.nodes]


def test_a_pess_is_made_from_its_sites_and_then_its_simplices():
    state = PESS.random(Lattice("kagome", [2, 2]), 2, seed=0)
    again = PESS.from_arrays(state.lattice, [node.numpy() for node in state.nodes])
    for node, expected in zip(again.nodes, state.nodes, strict=True):
        np.testing.assert_array_equal(node.numpy(), expected.numpy())
