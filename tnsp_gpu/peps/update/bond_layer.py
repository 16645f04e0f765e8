"""Gates on all bonds of one colour, in one batched update."""

from collections.abc import Sequence
from dataclasses import replace

from tnsp_gpu.peps.update.layer import Hamiltonian, Update
from tnsp_gpu.peps.update.stack import Stack, positions
from tnsp_gpu.peps.update.truncation import split
from tnsp_gpu.physics import trotter
from tnsp_gpu.tensor import Tensor, concatenate, contract, gram_factor, identity, resized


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

    def __init__(self, stack: Stack, bonds: Sequence[int], backwards: bool = False) -> None:
        lattice, slots, device = stack.lattice, stack.slots, stack.sites.device
        self._numbers, d = list(bonds), stack.sites.dim("phys")
        self.gate_shape = {"bond": len(bonds), "P1": d, "P2": d, "p1": d, "p2": d}
        self._dtype, self._device = stack.sites.dtype, device
        active = sorted({slot for b in bonds for slot in slots.of_bond[b]}, reverse=backwards)
        self._environments = {slot: stack.environment(slot) for slot in active}

        # Reducing every site, even one that is idle here, is cheaper than gathering the others.
        count = lattice.site_count
        first, second = (
            [
                active.index(slots.of_bond[b][side]) * count + lattice.bonds[b].sites[side]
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
            for n in range(len(active))
        ]
        self._idle: dict[int, Tensor] = {}

    def gates(self, hamiltonian: Hamiltonian, z: complex) -> tuple[Tensor, float]:
        matrices, log_scale = trotter.gates(hamiltonian.on_bonds[self._numbers], z)
        array, legs = matrices.reshape(*self.gate_shape.values()), tuple(self.gate_shape)
        return Tensor(array, legs, dtype=self._dtype, device=self._device), log_scale

    def reduce(self, stack: Stack) -> tuple[Tensor, Tensor]:
        """The R of each bond's two sites."""
        factors = [
            gram_factor(stack.sites.rename({slot: "k"}), others, bond="q", batch="site")
            for slot, others in self._environments.items()
        ]
        reduced = factors[0] if len(factors) == 1 else concatenate(factors, "site")
        return (
            reduced.take("site", self._first).rename({"q": "q1", "phys": "p1"}),
            reduced.take("site", self._second).rename({"q": "q2", "phys": "p2"}),
        )

    def apply(self, stack: Stack, gates: Tensor, bond_dim: int) -> Update[Stack]:
        first, second = self.reduce(stack)
        between = gates * stack.weights.take("bond", self.bonds).reciprocal(0)
        beyond_first = contract(second, between, output=("bond", "k", "p1", "P1", "q2", "P2"))
        beyond_second = contract(first, between, output=("bond", "k", "p2", "P2", "q1", "P1"))
        theta = contract(first, beyond_first, output=("bond", "q1", "P1", "q2", "P2"))
        cut = split(theta, ("q1", "P1"), bond_dim)

        scale = cut.live / cut.norms
        maps = [
            contract(
                beyond, vectors.adjoint() * scale, output=("bond", "k", old, "new", new)
            ).rename({old: "phys", new: "P"})
            for beyond, vectors, old, new in (
                (beyond_first, cut.v, "p1", "P1"),
                (beyond_second, cut.u, "p2", "P2"),
            )
        ]
        weights = cut.weights.rename({"new": "k"})
        if (width := stack.width) > weights.dim("k"):
            maps = [resized(each, {"new": width}) for each in maps]
            weights = resized(weights, {"k": width})
        weights = stack.weights.put("bond", self.bonds, weights)
        stack = Stack(stack.lattice, self._mapped(stack.sites, maps), weights, stack.slots)
        return Update(stack, cut.norms, cut.dropped)

    def _mapped(self, sites: Tensor, maps: list[Tensor]) -> Tensor:
        _, width, d, _, _ = maps[0].shape
        if width not in self._idle:
            legs = {"k": width, "phys": d, "new": width, "P": d}
            unit = identity(legs, dtype=self._dtype, device=self._device)
            self._idle[width] = unit.expand("bond")
        table = concatenate([*maps, self._idle[width]], "bond")
        for (slot, others), sources in zip(self._environments.items(), self._sources, strict=True):
            own = table.take("bond", sources).rename({"k": slot})
            sites = contract(sites, own, output=("site", *others, "new", "P"))
            sites = sites.rename({"new": slot, "P": "phys"})
        return sites


class SiteLayer:
    """The one-site terms of sites without bonds, which no bond's gate can carry."""

    def __init__(self, stack: Stack, sites: Sequence[int]) -> None:
        self._sites = positions(sites, "bond", stack.sites.device)
        self._dtype, self._device = stack.sites.dtype, stack.sites.device
        self.gate_shape = dict.fromkeys(("P", "phys"), stack.sites.dim("phys"))

    def gates(self, hamiltonian: Hamiltonian, z: complex) -> tuple[Tensor, float]:
        matrix, log_scale = trotter.gates(hamiltonian.model.site_operator, z)
        gate = Tensor(matrix, ("P", "phys"), dtype=self._dtype, device=self._device)
        return gate, log_scale * self._sites.size

    def apply(self, stack: Stack, gates: Tensor, bond_dim: int) -> Update[Stack]:
        evolved = contract(stack.sites.take("site", self._sites), gates).rename({"P": "phys"})
        norms = evolved.norm((*stack.slots.names, "phys"))
        sites = stack.sites.put("site", self._sites, evolved / norms)
        return Update(replace(stack, sites=sites), norms, norms * 0)
