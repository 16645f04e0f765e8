"""One CTMRG sweep: every side of every site's environment grows by a layer at once."""

from collections.abc import Callable, Iterator

from tnsp_gpu.peps.environments.ctmrg.corners import EnlargedCorner
from tnsp_gpu.peps.environments.ctmrg.environment import Environment, Place
from tnsp_gpu.peps.environments.ctmrg.projectors import (
    ProjectorPair,
    converged_cut,
    find_cut,
    first_dropped,
    orthonormal_block,
    subspace_width,
)
from tnsp_gpu.peps.environments.grid import SIDES, Cell, unit_norm
from tnsp_gpu.tensor import Tensor, contract

CornerKind = Callable[[Environment, int, Cell], EnlargedCorner]


def sweep(environment: Environment, chi: int, corner_kind: CornerKind) -> float:
    """Grow and truncate in place. Returns the largest relative value that a cut dropped."""
    cell = environment.cell
    closings: dict[Place, Tensor] = {}
    openings: dict[Place, Tensor] = {}
    corners: dict[Place, Tensor] = {}
    changes_of_basis: dict[Place, Tensor] = {}
    dropped = 0.0
    for position in cell.tensors:
        # The four corners of the 2×2 plaquette that has this site at its upper left.
        ring = [
            position,
            cell.beside(position, 2),
            cell.beside(position, 2, 3),
            cell.beside(position, 3),
        ]
        closed = []
        for number, cut in enumerate(_cuts(environment, ring, chi, corner_kind)):
            side = (number + 1) % 4
            closings[side, ring[number]], openings[side, ring[side]] = cut.closing, cut.opening
            environment.subspaces[number, ring[number]] = cut.subspace
            changes_of_basis[side, cell.beside(ring[number], side + 2)] = cut.rotation
            closed.append(cut.closed_corner)
            dropped = max(dropped, first_dropped(cut.spectrum, cut.rotation.dim("new")))
        for number, site in enumerate(ring):
            corner = contract(
                openings[number, site].rename({"free": "in"}),
                closed[number].rename({"free": "out"}),
            )
            corners[number, cell.beside(site, number + 2, number + 3)] = unit_norm(corner)

    _carry_subspaces(environment, changes_of_basis)
    edges = {}
    for side, position in list(environment.edges):
        place = side, position
        edge = environment.strip(*place).turned(openings.pop(place), closings.pop(place))
        del environment.edges[place]
        edge = edge.rename({"free": "in", "chi": "out"})
        edges[side, cell.beside(position, side + 2)] = unit_norm(edge)
    environment.corners, environment.edges = corners, edges
    return dropped


def _cuts(
    environment: Environment, ring: list[Cell], chi: int, corner_kind: CornerKind
) -> Iterator[ProjectorPair]:
    """Each corner is built once and serves both of its cuts, so three are held at most."""
    first = current = corner_kind(environment, 0, ring[0])
    for number in range(4):
        after = (number + 1) % 4
        following = corner_kind(environment, after, ring[after]) if after else first
        site, edge = environment.cell.tensors[ring[after]], environment.edge(after + 1, ring[after])
        size = site.dim(SIDES[(after + 2) % 4])
        start = orthonormal_block(
            environment.subspaces.pop((number, ring[number]), None),
            {"chi": edge.dim("out"), "ket": size, "bra": size},
            subspace_width(chi),
            edge,
        )
        if environment.cell.is_singlet:
            last = environment.edge(after, ring[number]).dim("out")
            most = chi if environment.is_growing else min(chi, last)
            yield converged_cut(current, following, start, most, last)
        else:
            yield find_cut(current, following, start, chi)
        current = following


def _carry_subspaces(environment: Environment, changes_of_basis: dict[Place, Tensor]) -> None:
    """Each subspace has a leg of the old environment, whose basis this sweep has changed."""
    for (number, position), subspace in environment.subspaces.items():
        edge = (number + 2) % 4, environment.cell.beside(position, number + 2)
        change = changes_of_basis[edge].conj().rename({"free": "chi"})
        size = subspace.dim("chi")
        change = change.select({"chi": slice(size)}).enlarge({"chi": size})
        environment.subspaces[number, position] = contract(subspace, change).rename({"new": "chi"})
