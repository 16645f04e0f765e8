"""The derivatives of the samples' log-amplitudes, as a matrix from parameters to samples.

A sample depends only on the elements at the spins that it has, so only those are stored. The matrix
is centred, and its rows carry the roots of the samples' weights: its Gram matrix over the
parameters is the metric of the states. Each rank holds the rows of its own chains.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.ranks import Ranks
from tnsp_gpu.peps.sampling.single_layer import CHAIN
from tnsp_gpu.tensor import Tensor, concatenate, contract, stack, zeros
from tnsp_gpu.tensor.resizing import segments

PARAMETER = "parameter"
PANEL_WIDTH = 2048
"""The rows or columns that are written out in full at once, for a Gram matrix."""


def flattened(parts: Sequence[Tensor]) -> Tensor:
    """One vector from a tensor for each site, whose "phys" varies slowest."""
    return concatenate((part.fuse(_phys_first(part), PARAMETER) for part in parts), PARAMETER)


def unflattened(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    parts = []
    for part, piece in zip(like, segments(vector, PARAMETER, [t.size for t in like]), strict=True):
        sizes = {leg: part.dim(leg) for leg in _phys_first(part)}
        parts.append(piece.split(PARAMETER, sizes).permute([str(leg) for leg in part.names]))
    return parts


def _phys_first(part: Tensor) -> list[str]:
    return ["phys", *(leg for leg in part.names if leg and leg not in ("phys", CHAIN))]


class Jacobian:
    def __init__(
        self,
        derivatives: Sequence[Tensor],
        spins: NDArray[Any],
        weights: NDArray[Any],
        own: range,
        phys_dim: int,
        ranks: Ranks,
    ) -> None:
        """`derivatives` are those of the chains `own`; `spins` and `weights` those of all."""
        self._derivatives, self._own, self._ranks = derivatives, slice(own.start, own.stop), ranks
        self._spins, self._phys_dim = spins, phys_dim
        self.dtype, self.device = derivatives[0].dtype, derivatives[0].device
        self.roots = np.sqrt(weights / weights.sum())
        self._widths = [phys_dim * part.dim("element") for part in derivatives]
        self.samples, self.parameters = len(weights), sum(self._widths)

    def adjoint_times(self, values: NDArray[Any]) -> Tensor:
        return self._weighted_sum(self._centred(values).conj()).adjoint()

    def sample_gram(self) -> Tensor:
        """J J†, with the rows on leg CHAIN. Each rank adds up a share of the parameters."""
        gram = self._zero_matrix(CHAIN, self.samples)
        panels, size = self._panels_of_sites(), self._ranks.size
        for first in range(0, len(panels), size):
            dealt = [*panels[first : first + size], *[[]] * size][:size]
            sites, parts = dealt[self._ranks.rank], self._of_all_chains(dealt)
            if sites:
                gram = gram + _gram(self._dense(sites, parts, slice(None)), CHAIN)
        gram = self._summed(gram).astype(np.result_type(self.dtype, np.float64))
        # Centring on both sides takes a matrix of rank two away.
        roots = Tensor(self.roots, CHAIN, dtype=gram.dtype, device=self.device)
        image = contract(gram, roots.rename({CHAIN: "column"}))
        image = image - roots * (contract(roots, image) / 2)
        left, right = stack((image, roots), "k"), stack((roots, image.adjoint()), "k")
        return gram - contract(left, right.rename({CHAIN: "column"}))

    def parameter_gram(self) -> Tensor:
        """J† J, with the rows on leg PARAMETER."""
        gram, sites = self._zero_matrix(PARAMETER, self.parameters), range(len(self._widths))
        for first in range(self._own.start, self._own.stop, PANEL_WIDTH):
            chains = slice(first, min(first + PANEL_WIDTH, self._own.stop))
            rows = slice(chains.start - self._own.start, chains.stop - self._own.start)
            parts = [part.select({CHAIN: rows}) for part in self._derivatives]
            gram = gram + _gram(self._dense(sites, parts, chains).adjoint(), PARAMETER)
        double = np.result_type(self.dtype, np.float64)
        mean = self._weighted_sum(self.roots).astype(double)
        return self._summed(gram).astype(double) - mean.adjoint() * mean.rename(
            {PARAMETER: "column"}
        )

    def _centred(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(values - self.roots * (self.roots @ values))

    def _marks(self, site: int, chains: slice, factors: NDArray[Any] | None = None) -> Tensor:
        """The root of each chain's weight, at its spin."""
        scales = self.roots if factors is None else self.roots * factors
        marks = np.eye(self._phys_dim)[self._spins[chains, site]] * scales[chains, None]
        return Tensor(marks.astype(self.dtype), (CHAIN, "phys"), device=self.device)

    def _weighted_sum(self, factors: NDArray[Any]) -> Tensor:
        sums = [
            contract(self._marks(site, self._own, factors), part)
            for site, part in enumerate(self._derivatives)
        ]
        return self._summed(flattened(sums))

    def _dense(self, sites: Sequence[int], parts: Sequence[Tensor], chains: slice) -> Tensor:
        products = (
            self._marks(site, chains) * part for site, part in zip(sites, parts, strict=True)
        )
        return flattened(list(products))

    def _panels_of_sites(self) -> list[list[int]]:
        panels: list[list[int]] = [[]]
        for site, width in enumerate(self._widths):
            if panels[-1] and sum(self._widths[s] for s in panels[-1]) + width > PANEL_WIDTH:
                panels.append([])
            panels[-1].append(site)
        return panels

    def _of_all_chains(self, dealt: Sequence[Sequence[int]]) -> list[Tensor]:
        """The derivatives at the sites that are dealt to this rank."""
        if self._ranks.size == 1:
            return [self._derivatives[site] for site in dealt[0]]
        parcels = [[self._derivatives[s].numpy(CHAIN, "element") for s in sites] for sites in dealt]
        return [
            Tensor(np.concatenate(pieces), (CHAIN, "element"), device=self.device)
            for pieces in zip(*self._ranks.exchange(parcels), strict=True)
        ]

    def _summed(self, own: Tensor) -> Tensor:
        if self._ranks.size == 1:
            return own
        return Tensor(self._ranks.sum(own.numpy()), own.names, device=self.device)

    def _zero_matrix(self, leg: str, size: int) -> Tensor:
        return zeros({leg: size, "column": size}, dtype=self.dtype, device=self.device)


def _gram(panel: Tensor, leg: str) -> Tensor:
    return contract(panel, panel.adjoint().rename({leg: "column"}))
