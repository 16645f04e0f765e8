"""The density matrices found so far, on the host, and the smaller ones that they contain."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.networks import Snapshot
from tnsp_gpu.physics import Bond, Lattice
from tnsp_gpu.tensor import Tensor, stack

Sites = tuple[int, ...]


@dataclass(frozen=True)
class Readings:
    _lattice: Lattice
    _batches: tuple[tuple[list[Sites], NDArray[Any]], ...] = ()
    """Groups of sites, and their matrices with all ket legs and then all bra legs."""

    def added(self, row: int, found: Iterable[tuple[int | tuple[int, int], Tensor]]) -> "Readings":
        """With those of one strip, whose pairs and whose cells each leave the device together."""
        pairs: dict[tuple[int, ...], Tensor] = {}
        cells: dict[tuple[int, ...], Tensor] = {}
        count = self._lattice.sites_per_cell
        legs = [f"phys.{n}{star}" for star in ("", "*") for n in range(count)]
        for key, tensor in found:
            if isinstance(key, int):
                cells[self._cell_of((row * self._lattice.shape[1] + key) * count)] = tensor.permute(
                    legs
                )
            else:
                pairs[key] = tensor
        batches = (
            (list(groups), stack(list(groups.values()), "group").numpy())
            for groups in filter(None, (cells, pairs))
        )
        return Readings(self._lattice, (*self._batches, *batches))

    def snapshot(self) -> Snapshot:
        groups = [list(map(list, groups)) for groups, _ in self._batches]
        tensors = [Tensor(arrays).named("reading") for _, arrays in self._batches]
        return Snapshot({"readings": groups}, {"readings": tensors})

    @classmethod
    def restored(cls, lattice: Lattice, snapshot: Snapshot) -> Self:
        stored = zip(snapshot.values["readings"], snapshot.tensors.get("readings", ()), strict=True)
        return cls(lattice, tuple((list(map(tuple, groups)), t.numpy()) for groups, t in stored))

    @cached_property
    def _matrices(self) -> dict[Sites, NDArray[Any]]:
        return {
            s: m for groups, arrays in self._batches for s, m in zip(groups, arrays, strict=True)
        }

    @cached_property
    def _holders(self) -> dict[int, Sites]:
        """For each site, the group that its own density matrix is traced from."""
        return {site: sites for sites in reversed(self._matrices) for site in sites}

    def of_site(self, site: int) -> NDArray[Any]:
        return self._reduced(self._holders[site], (site,))

    def of_pair(self, pair: Bond) -> NDArray[Any]:
        if pair.shift == (0, 0):
            return self._reduced(self._cell_of(pair.first), pair.sites)
        group = pair.sites if pair.sites in self._matrices else pair.sites[::-1]
        return self._reduced(group, pair.sites)

    def _cell_of(self, site: int) -> tuple[int, ...]:
        count = self._lattice.sites_per_cell
        return tuple(range(site - site % count, site - site % count + count))

    def _reduced(self, group: tuple[int, ...], sites: tuple[int, ...]) -> NDArray[Any]:
        count, kept = len(group), [group.index(site) for site in sites]
        bras = [count + n if n in kept else n for n in range(count)]
        output = [*kept, *(count + n for n in kept)]
        reduced: NDArray[Any] = np.einsum(self._matrices[group], [*range(count), *bras], output)
        return reduced
