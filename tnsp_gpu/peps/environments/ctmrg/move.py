"""One CTMRG move: every side of every site's environment grows by a layer at once.

It has three steps: enlarge the corners, make projectors from them, and absorb the sites.
"""

from collections.abc import Iterable
from dataclasses import replace

from tnsp_gpu.peps.environments.ctmrg.corners import CornerKind, FormedCorner, SlicedCorner
from tnsp_gpu.peps.environments.ctmrg.environment import Environment
from tnsp_gpu.peps.environments.ctmrg.projectors import (
    ProjectorPair,
    converged_pair,
    first_dropped,
    orthonormal_vectors,
    projector_pair,
    subspace_width,
)
from tnsp_gpu.peps.environments.grid import SIDES, Cell
from tnsp_gpu.tensor import contract, normalise, resized

Plaquette = list[tuple[Cell, ProjectorPair]]
"""The sites of a 2×2 plaquette, clockwise from the upper left, each with the cut that follows."""


def move(
    environment: Environment, chi: int, enlarge: CornerKind = FormedCorner, may_grow: bool = True
) -> Environment:
    """Unless it `may_grow`, a singlet's cut keeps no more values than it has."""
    plaquettes = (
        make_projectors(environment, position, chi, enlarge, may_grow)
        for position in environment.cell.tensors
    )
    return replace(absorb(environment, plaquettes, are_own=True), chi=chi)


def make_projectors(
    environment: Environment,
    position: Cell,
    chi: int,
    enlarge: CornerKind = FormedCorner,
    may_grow: bool = True,
) -> Plaquette:
    """Each corner is enlarged once and serves both of its cuts, so three are held at most."""
    cell, ring, plaquette = environment.cell, environment.cell.plaquette(position), []
    first = current = enlarge(environment, 0, position)
    for number, site in enumerate(ring):
        after = (number + 1) % 4
        following = enlarge(environment, after, ring[after]) if after else first
        edge = environment.edge(after + 1, ring[after])
        size = cell.tensors[ring[after]].dim(SIDES[after - 2])
        sizes = {"chi": edge.dim("out"), "ket": size, "bra": size}
        earlier = environment.subspaces.get((number, site))
        start = orthonormal_vectors(earlier, sizes, subspace_width(chi), edge)
        if cell.is_singlet:
            last = environment.edge(after, site).dim("out")
            most = chi if may_grow else min(chi, last)
            plaquette.append((site, converged_pair(current, following, start, most, last)))
        else:
            plaquette.append((site, projector_pair(current, following, start, chi)))
        current = following
    return plaquette


def absorb(
    environment: Environment, plaquettes: Iterable[Plaquette], are_own: bool = False
) -> Environment:
    """Each corner and edge takes in a site, between the given projectors. Nothing is decomposed.

    opening ── E ── closing         Projectors that `are_own` were made from this very
        ╲══  site  ══╱              environment, and bring half of each new corner along.

    An iterator's projectors are freed as the new edges take their memory.
    """
    cell, dropped = environment.cell, 0.0
    closings, openings, rotations, corners, edges, subspaces = {}, {}, {}, {}, {}, {}
    for plaquette in plaquettes:
        for number, (site, pair) in enumerate(plaquette):
            opening, closed = plaquette[number - 1][1].opening, pair.closed_corner
            if not are_own:
                closed = SlicedCorner(environment, number, site).from_out(pair.closing)
            corner = contract(opening.rename({"free": "in"}), closed.rename({"free": "out"}))
            corners[number, cell.beside(site, number + 2, number + 3)] = normalise(corner)[0]
            side = (number + 1) % 4
            openings[number, site], closings[side, site] = opening, pair.closing
            subspaces[number, site] = pair.subspace
            rotations[side, cell.beside(site, side + 2)] = pair.rotation
            dropped = max(dropped, first_dropped(pair.spectrum, pair.rotation.dim("new")))
        del plaquette, pair, opening, closed

    # Each subspace has a leg of the old environment, whose basis the projectors have changed.
    for (number, site), subspace in subspaces.items():
        rotation = rotations[(number + 2) % 4, cell.beside(site, number + 2)].adjoint()
        rotation = resized(rotation.rename({"free": "chi"}), {"chi": subspace.dim("chi")})
        subspaces[number, site] = contract(subspace, rotation).rename({"new": "chi"})
    del subspace

    for side, site in environment.edges:
        layer = environment.layer(side, site)
        edge = layer.turned(openings.pop((side, site)), closings.pop((side, site)))
        edge = normalise(edge.rename({"free": "in", "chi": "out"}))[0]
        edges[side, cell.beside(site, side + 2)] = edge
    return replace(environment, corners=corners, edges=edges, subspaces=subspaces, dropped=dropped)
