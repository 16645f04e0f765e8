"""The density matrices found so far, on the host, and the smaller ones that they contain."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.physics import Bond, Lattice
from tnsp_gpu.tensor import Tensor, stack


class Readings:
    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self._matrices: dict[tuple[int, ...], NDArray[Any]] = {}
        """By their sites, with all ket legs and then all bra legs."""
        self._holders: dict[int, tuple[int, ...]] = {}
        """For each site, the group that its own density matrix is traced from."""

    def add(self, row: int, found: Iterable[tuple[int | tuple[int, int], Tensor]]) -> None:
        """Those of one strip, whose pairs and whose cells each leave the device together."""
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
        for groups in filter(None, (cells, pairs)):
            arrays = stack(list(groups.values()), "group").numpy()
            for sites, array in zip(groups, arrays, strict=True):
                self._matrices[sites] = array
                for site in sites:
                    self._holders.setdefault(site, sites)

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
