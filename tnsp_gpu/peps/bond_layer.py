"""Gates on all bonds of one colour, in one batched update."""

from collections.abc import Sequence
from dataclasses import replace

from tnsp_gpu.networks import Cost
from tnsp_gpu.peps.cost import StateShape
from tnsp_gpu.peps.layer import Update
from tnsp_gpu.peps.slots import assign_slots
from tnsp_gpu.peps.stack import Stack, held_bytes, positions, site_size, weight_scale
from tnsp_gpu.physics import trotter
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.tensor import Tensor, concatenate, contract, gram_factor, identity, svd

_COPIED_WHOLE = 4_000_000  # multiplications; a larger product permutes its operand in blocks


class BondLayer:
    """Each site is T = Q R across its other bonds, and only R enters the decomposition:

          q1          q2
          │     k     │
          R ── 1/λ ── R       ≈   u ── s ── v
          │ p1        │ p2
          └── gate ───┘
          │ P1        │ P2

    The new first site, Q u s, equals the old one times the rest of this picture times v†. So
    neither Q nor the inverse of R is ever formed: a site is multiplied by one small matrix.
    """

    def __init__(
        self, stack: Stack, bonds: Sequence[int], hamiltonians: Matrix, backwards: bool = False
    ) -> None:
        lattice, slots, device = stack.lattice, stack.slots, stack.sites.device
        self._hamiltonians = hamiltonians[list(bonds)]
        self._dtype, self._device = stack.sites.dtype, device
        self._slots = sorted(
            {slot for bond in bonds for slot in slots.of_bond[bond]}, reverse=backwards
        )

        # Reducing every site, even one that is idle here, is cheaper than gathering the others.
        count = lattice.site_count
        first, second = (
            [
                self._slots.index(slots.of_bond[b][side]) * count + lattice.bonds[b].sites[side]
                for b in bonds
            ]
            for side in (0, 1)
        )
        sources = dict(zip(first + second, range(2 * len(bonds)), strict=True))
        self.bonds = positions(bonds, "bond", device)
        self._first, self._second = (positions(ends, "bond", device) for ends in (first, second))
        self._sources = [
            positions(
                (sources.get(n * count + site, len(sources)) for site in range(count)),
                "site",
                device,
            )
            for n in range(len(self._slots))
        ]
        self._idle: dict[int, Tensor] = {}

    def gates(self, z: complex) -> tuple[Tensor, float]:
        matrices, log_scale = trotter.gates(self._hamiltonians, z)
        d = round(matrices.shape[1] ** 0.5)
        legs = ("bond", "P1", "P2", "p1", "p2")
        array = matrices.reshape(-1, d, d, d, d)
        return Tensor(array, legs, dtype=self._dtype, device=self._device), log_scale

    def reduce(self, stack: Stack) -> tuple[Stack, Tensor, Tensor]:
        """The stack in the memory order that GEMM wants, and the R of each bond's two sites."""
        sites, factors = stack.sites, []
        for slot in reversed(self._slots):
            environment = stack.environment(slot)
            sites = sites.permute("site", *environment, slot, "phys").contiguous()
            factors.append(
                gram_factor(sites, environment, bond="q", batch="site").rename({slot: "k"})
            )
        reduced = factors[0] if len(factors) == 1 else concatenate(reversed(factors), "site")
        return (
            replace(stack, sites=sites),
            reduced.take("site", self._first).rename({"q": "q1", "phys": "p1"}),
            reduced.take("site", self._second).rename({"q": "q2", "phys": "p2"}),
        )

    def apply(self, stack: Stack, gates: Tensor, bond_dim: int) -> Update[Stack]:
        stack, first, second = self.reduce(stack)
        inverse = stack.weights.take("bond", self.bonds).reciprocal(0)
        beyond_first = contract(
            second * inverse, gates, output=("bond", "k", "p1", "P1", "q2", "P2")
        )
        beyond_second = contract(
            first * inverse, gates, output=("bond", "k", "p2", "P2", "q1", "P1")
        )
        theta = contract(first, beyond_first, output=("bond", "q1", "P1", "q2", "P2"))
        u, s, v = result = svd(theta, ("q1", "P1"), bond="new", batch="bond", max_dim=bond_dim)

        scale, norms = weight_scale(s, "new")
        onto_first = contract(
            beyond_first, v.conj() * scale, output=("bond", "k", "p1", "new", "P1")
        )
        onto_second = contract(
            beyond_second, u.conj() * scale, output=("bond", "k", "p2", "new", "P2")
        )
        width = {"new": stack.weights.dim("k")}
        maps = [
            onto_first.rename({"p1": "phys", "P1": "P"}).enlarge(width),
            onto_second.rename({"p2": "phys", "P2": "P"}).enlarge(width),
        ]
        weights = (s * scale).enlarge(width).rename({"new": "k"})
        stack = replace(
            stack,
            sites=self._mapped(stack, maps),
            weights=stack.weights.put("bond", self.bonds, weights),
        )
        assert isinstance(result.discarded, Tensor)
        return Update(stack, norms, result.discarded)

    def _mapped(self, stack: Stack, maps: list[Tensor]) -> Tensor:
        _, width, d, _, _ = maps[0].shape
        if width not in self._idle:
            legs = {"k": width, "phys": d, "new": width, "P": d}
            self._idle[width] = identity(legs, dtype=self._dtype, device=self._device).expand(
                "bond"
            )
        table = concatenate([*maps, self._idle[width]], "bond")
        sites = stack.sites
        for slot, sources in zip(self._slots, self._sources, strict=True):
            own = table.take("bond", sources).rename({"k": slot})
            sites = contract(sites, own, output=("site", *stack.environment(slot), "new", "P"))
            sites = sites.rename({"new": slot, "P": "phys"})
        return sites


class LoopLayer:
    """Bonds from a site to its own copy, along an axis on which the unit cell has length 1.

    Mapping both ends of one tensor applies the gates along the infinite line as a staircase. A
    half step each way makes that symmetric, so that the sweep keeps its order of accuracy.
    """

    def __init__(self, stack: Stack, bonds: Sequence[int], hamiltonians: Matrix) -> None:
        self._halves = [BondLayer(stack, bonds, hamiltonians, back) for back in (False, True)]

    def gates(self, z: complex) -> tuple[Tensor, float]:
        gates, log_scale = self._halves[0].gates(z / 2)
        return gates, 2 * log_scale

    def apply(self, stack: Stack, gates: Tensor, bond_dim: int) -> Update[Stack]:
        norms, discarded = [], []
        for half in self._halves:
            stack, divided, dropped = half.apply(stack, gates, bond_dim)
            # Each of a site's two maps was scaled as if it were the only one.
            excess = stack.sites.norm((*stack.slots.names, "phys"))
            stack = replace(stack, sites=stack.sites / excess)
            norms += [divided, excess.rename({"site": "bond"})]
            discarded.append(dropped)
        return Update(stack, concatenate(norms, "bond"), concatenate(discarded, "bond"))


class SiteLayer:
    """The one-site terms of sites without bonds, which no bond's gate can carry."""

    def __init__(self, stack: Stack, sites: Sequence[int], operator: Matrix) -> None:
        self._sites = positions(sites, "bond", stack.sites.device)
        self._operator, self._like = operator, stack.sites.select({"site": slice(0)}).copy()

    def gates(self, z: complex) -> tuple[Tensor, float]:
        matrix, log_scale = trotter.gates(self._operator, z)
        gate = Tensor(matrix, ("P", "phys"), dtype=self._like.dtype, device=self._like.device)
        return gate, log_scale * self._sites.size

    def apply(self, stack: Stack, gates: Tensor, bond_dim: int) -> Update[Stack]:
        evolved = contract(stack.sites.take("site", self._sites), gates).rename({"P": "phys"})
        norms = evolved.norm((*stack.slots.names, "phys"))
        sites = stack.sites.put("site", self._sites, evolved / norms)
        return Update(replace(stack, sites=sites), norms, norms * 0)


def bond_layers_cost(shape: StateShape) -> Cost:
    """One pass through all colours."""
    lattice, d = shape.lattice, shape.phys_dim
    slots, site = assign_slots(lattice), site_size(shape)
    stack, reduced = lattice.site_count * site, shape.bond_dim * d
    rows = min(site // reduced, reduced)
    theta = (rows * d) ** 2
    flops = peak = 0
    for bonds in slots.colours:
        passes = len({slot for bond in bonds for slot in slots.of_bond[bond]})
        is_loop = len(set(lattice.bonds[bonds[0]].sites)) == 1
        flops += (1 + is_loop) * reduced * (2 * passes * stack + 20 * len(bonds) * theta)
        # Stacks: a permuted one, and then those of `gram_factor` or one for each slot's map.
        stacks = is_loop + 1 + max(1 + shape.is_complex, passes)
        copied = (passes - 1) * min(stack, _COPIED_WHOLE // reduced)
        of_bond = 2 * rows * reduced * (d * d + 1) + 4 * theta + 6 * reduced**2
        small = max(len(bonds) * of_bond, 8 * lattice.site_count * rows * reduced)
        peak = max(peak, stacks * stack + copied + small + lattice.site_count * reduced**2)
    peak += 2 * len(slots.colours) * reduced**2  # the maps of idle sites
    return Cost(flops * shape.flops_per_product, held_bytes(shape) + peak * shape.itemsize)
