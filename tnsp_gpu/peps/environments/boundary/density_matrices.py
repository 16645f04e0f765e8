"""The density matrices found so far, on the host, and the smaller ones that they contain."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from tnsp_gpu.networks import Snapshot
from tnsp_gpu.physics import Bond, Lattice
from tnsp_gpu.tensor import Tensor, stack

Sites = tuple[int, ...]


@dataclass(frozen=True)
class FoundMatrices:
    _lattice: Lattice
    _batches: tuple[tuple[list[Sites], Tensor], ...] = ()
    """Groups of sites, and a tensor whose legs are the group, all kets and then all bras."""

    def added(self, row: int, found: Iterable[tuple[int | tuple[int, int], Tensor]]) -> Self:
        """With those of one strip, whose pairs and whose cells each leave the device together."""
        pairs: dict[Sites, Tensor] = {}
        cells: dict[Sites, Tensor] = {}
        count, first = self._lattice.sites_per_cell, row * self._lattice.shape[1]
        legs = [f"phys.{n}{star}" for star in ("", "*") for n in range(count)]
        for key, tensor in found:
            if isinstance(key, int):
                cells[self._cell_of((first + key) * count)] = tensor.permute(legs)
            else:
                pairs[key] = tensor
        batches = (
            (list(groups), stack(list(groups.values()), "group").named("reading").to("cpu"))
            for groups in filter(None, (cells, pairs))
        )
        return type(self)(self._lattice, (*self._batches, *batches))

    def snapshot(self) -> Snapshot:
        groups = [list(map(list, groups)) for groups, _ in self._batches]
        return Snapshot({"readings": groups}, {"readings": [batch for _, batch in self._batches]})

    @classmethod
    def restored(cls, lattice: Lattice, snapshot: Snapshot) -> Self:
        stored = zip(snapshot.values["readings"], snapshot.tensors.get("readings", ()), strict=True)
        return cls(lattice, tuple((list(map(tuple, groups)), t.to("cpu")) for groups, t in stored))

    @cached_property
    def _members(self) -> dict[Sites, tuple[Tensor, int]]:
        return {s: (batch, n) for groups, batch in self._batches for n, s in enumerate(groups)}

    @cached_property
    def _holders(self) -> dict[int, Sites]:
        """For each site, the group that its own density matrix is traced from."""
        return {site: sites for sites in reversed(self._members) for site in sites}

    def of_site(self, site: int) -> Tensor:
        return self._reduced(self._holders[site], (site,))

    def of_pair(self, pair: Bond) -> Tensor:
        if pair.shift == (0, 0):
            return self._reduced(self._cell_of(pair.first), pair.sites)
        group = pair.sites if pair.sites in self._members else pair.sites[::-1]
        return self._reduced(group, pair.sites)

    def _cell_of(self, site: int) -> Sites:
        count = self._lattice.sites_per_cell
        return tuple(range(site - site % count, site - site % count + count))

    def _reduced(self, group: Sites, sites: Sites) -> Tensor:
        batch, member = self._members[group]
        matrix = batch.select({"reading.1": member})
        kets, bras = (
            {site: f"reading.{n}" for n, site in enumerate(group, first)}
            for first in (2, 2 + len(group))
        )
        if others := {kets[site]: bras[site] for site in group if site not in sites}:
            matrix = matrix.trace(others)
        return matrix.permute([legs[site] for legs in (kets, bras) for site in sites])
