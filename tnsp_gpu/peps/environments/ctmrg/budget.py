"""The memory and work of CTMRG, and the fastest way to run it within a limit."""

from math import prod
from typing import NamedTuple

from tnsp_gpu.networks import Cost
from tnsp_gpu.peps.environments.ctmrg.corners import CornerKind, FormedCorner, SlicedCorner
from tnsp_gpu.peps.environments.ctmrg.projectors import subspace_width
from tnsp_gpu.peps.environments.double_layer import PIECE_BYTES
from tnsp_gpu.peps.environments.grid import SIDES, grid_sizes
from tnsp_gpu.peps.environments.request import Request
from tnsp_gpu.peps.shape import StateShape, answer_bytes

_TYPICAL_SWEEPS = 10  # at full χ, for the estimate of the work
_KRYLOV_VECTORS = 45
_SPARE_EDGES = 4  # freed blocks of this size may stay with the allocator
_PLAN_BYTES = 3_000_000  # what `contract` remembers of all the shapes


class Budget(NamedTuple):
    corner_kind: CornerKind
    piece_bytes: int
    plaquette_pieces: int
    cost: Cost


def plan_budget(shape: StateShape, request: Request, chi: int) -> Budget:
    cells = [cell for row in grid_sizes(shape) for cell in row]
    bond = max(cell[side] for cell in cells for side in SIDES)
    # The two sizes that meet at a corner.
    area = max(
        cell[a] * cell[b] for cell in cells for a in ("left", "right") for b in ("up", "down")
    )
    phys, d, item = cells[0]["phys"], shape.phys_dim, shape.itemsize
    width = subspace_width(chi)
    edge, block, corner = chi * chi * bond**2, chi * width * bond**2, (chi * area) ** 2
    sites = sum(prod(cell.values()) for cell in cells)
    places = 1 if shape.is_c4v else 4 * (shape.distinct_cells or len(cells))
    held = 6 * sites + places * (edge + 2 * chi * chi + bond**4) + _PLAN_BYTES // item
    held += _SPARE_EDGES * edge + answer_bytes(len(request.pairs(shape.lattice)), d) // item
    subspaces = places * block
    diagonals = sum(0 not in pair.shift for pair in request.pairs(shape.lattice))
    # One slice of `DoubleLayer.passed` after the ket, and after the bra with a site open.
    row, open_row = chi * area**2 * phys, chi * area**2 * d * d

    def in_slices(operand: int, result: int, rows: int, slice_bytes: int) -> int:
        """A step holds its operand, a part of that permuted, and its result."""
        count = min(rows, max(slice_bytes // (max(operand, result) * item), 1))
        return count * (operand + operand // 4 + result)

    def plaquette(slices: int) -> int:
        length = -(-chi // slices)
        part = corner // chi * length
        return (4 * d * d + 2 * phys + 1) * part + 3 * d * d * (length * bond**2) ** 2

    def peak(formed: bool, slice_bytes: int, slices: int) -> int:
        # A pair of projectors for each place, and the blocks of one cut.
        sweeping = 2 * places * edge + 10 * block + in_slices(row, row // phys, width, slice_bytes)
        sweeping += places * (edge + chi * chi) + subspaces  # what the last record holds
        sweeping += 3 * corner * (formed and not shape.is_c4v)
        carried = d * d if request.distance > 1 else 1
        reading = max(
            5 * d * d * edge + in_slices(row * carried, open_row, chi, slice_bytes),
            3 * edge + in_slices(2 * row // phys, row, chi, slice_bytes),
            3 * edge + _KRYLOV_VECTORS * chi * chi,
            plaquette(slices) if diagonals else 0,
        )
        return item * (held + subspaces + max(sweeping, reading))

    slice_bytes = PIECE_BYTES
    while slice_bytes > 1 << 20 and peak(False, slice_bytes, chi) > request.memory:
        slice_bytes //= 2
    formed = peak(True, slice_bytes, chi) <= request.memory
    # The plaquette gets the memory that the sweeps take anyway, or a few slices' worth.
    room = min(request.memory, max(peak(formed, slice_bytes, chi), 8 * slice_bytes))
    slices = 1
    while slices < chi and peak(formed, slice_bytes, slices) > room:
        slices = min(chi, slices + max(slices // 2, 1))

    thin, layers = chi**3 * area**2, 2 * chi**2 * area**3 * phys
    per_cut = 7 * thin + 2 * layers if formed else 10 * thin + 5 * layers
    products = places * (per_cut * min(request.sweeps, _TYPICAL_SWEEPS) + 3 * d * d * thin)
    products += diagonals * 2 * d * d * (chi * area) ** 3
    cost = Cost(products * shape.flops_per_product, peak(formed, slice_bytes, slices))
    return Budget(FormedCorner if formed else SlicedCorner, slice_bytes, slices, cost)
