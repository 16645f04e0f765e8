"""Projecting a state on a total Sz.

A site's physical index counts the steps down from its highest Sz. So a sector holds the
configurations whose indices have one given sum.
"""

from collections.abc import Sequence

import numpy as np

from tnsp_gpu.tensor import Tensor, contract


def lowerings(sites: int, phys_dim: int, sector: float) -> int:
    """The sum of the physical indices in a sector."""
    highest = sites * (phys_dim - 1) / 2
    if abs(sector) > highest or (highest - sector) % 1:
        raise ValueError(
            f"{sites} sites of spin {(phys_dim - 1) / 2:g} cannot have total Sz = {sector:g}"
        )
    return round(highest - sector)


def projected(psi: Tensor, sector: float) -> Tensor:
    """A wave function, whose legs are all physical, with zeros outside the sector."""
    d = psi.shape[0]
    missing = Tensor(lowerings(psi.ndim, d, sector), (), dtype="int32", device=psi.device)
    for name in psi.names:
        missing = missing - Tensor(np.arange(d), [name], dtype="int32", device=psi.device)
    missing = abs(missing)
    return psi.where(missing < 1)


def counter_ranges(sites: int, phys_dim: int, sector: float) -> list[range]:
    """For each n, the sums of the first n indices that the other sites can complete."""
    total, most = lowerings(sites, phys_dim, sector), phys_dim - 1
    return [
        range(max(total - (sites - n) * most, 0), min(n * most, total) + 1)
        for n in range(sites + 1)
    ]


def counting_kets(kets: Sequence[Tensor], order: Sequence[int], sector: float) -> list[Tensor]:
    """The projected state as a network: one more bond runs through `order` and carries the sum."""
    d = kets[0].shape[-1]
    ranges, counting = counter_ranges(len(kets), d, sector), list(kets)
    for n, site in enumerate(order):
        ket, legs = kets[site], [f"count.{n}", f"count.{n + 1}"]
        adds = np.subtract.outer(ranges[n + 1], ranges[n]).T[..., None] == np.arange(d)
        adder = Tensor(1.0 * adds, (*legs, ket.names[-1]), dtype=ket.dtype, device=ket.device)
        ket = contract(adder, ket, output=(*legs, *ket.names))
        counting[site] = ket.squeeze([leg for leg in legs if ket.dim(leg) == 1])
    return counting
