"""Reduced density matrices and Schmidt values, from the environments of every bond."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tnsp_gpu.mps import gauge
from tnsp_gpu.mps.environments import edge, environments_along, extended, opened, schmidt_values
from tnsp_gpu.mps.infinite import FixedPoints, fixed_points
from tnsp_gpu.mps.site_order import Line, Span
from tnsp_gpu.physics import Bond, DensityMatrices, Model
from tnsp_gpu.physics.observables import normalised
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.tensor import Tensor, contract, diagonal, stack
from tnsp_gpu.tensor.normalising import normalise


@dataclass(frozen=True)
class Environments:
    """Tensors along a line, with what lies left of each, and right of each."""

    line: Line
    nodes: Sequence[Tensor]
    lefts: Sequence[Tensor]
    rights: Sequence[Tensor] | None
    """None if the tensors are right isometries."""
    weights: Sequence[Tensor] | None = None
    """The Schmidt values, if they are known already."""
    points: FixedPoints | None = None

    def schmidt_values(self, bond: int) -> Tensor:
        if self.weights is not None:
            return self.weights[bond]
        assert self.rights is not None
        return schmidt_values(self.lefts[bond + 1], self.rights[bond])

    def density_matrices(self, model: Model, distance: int) -> DensityMatrices:
        lattice = self.line.lattice
        groups = [lattice.line(distance), *map(lattice.pairs, model.pair_operators)]
        matrices = self.of_pairs([pair for group in groups for pair in group])
        along_row, *by_range = np.split(matrices, np.cumsum([len(g) for g in groups])[:-1])
        pairs = dict(zip(model.pair_operators, by_range, strict=True))
        return DensityMatrices(self.of_sites(self.line.positions), pairs, along_row)

    def of_sites(self, positions: Iterable[int]) -> Matrix:
        matrices = [self._closed(self.lefts[position], position) for position in positions]
        return normalised(stack(matrices, "n").numpy("n", "phys", "second.bra"), self._phys_dim)

    def of_pairs(self, pairs: Sequence[Bond]) -> Matrix:
        """On a ring a pair that wraps around is taken the other way, within the line."""
        line = self.line if self.line.lattice.is_infinite else self._open_line
        count, size = len(self.nodes), self._phys_dim**2
        pairs = [p if line.closed else p._replace(second=p.second % count) for p in pairs]
        if not pairs:
            return np.zeros((0, size, size), np.complex128)
        spans, tensors = zip(*self.of_spans(map(line.span, pairs)), strict=True)
        legs = ("n", "first.ket", "phys", "first.bra", "second.bra")
        found = dict(zip(spans, normalised(stack(tensors, "n").numpy(legs), size), strict=True))
        return np.array([line.turned(found[line.span(pair)], pair) for pair in pairs])

    @cached_property
    def _open_line(self) -> Line:
        return Line(self.line.lattice, self.line.by_columns)

    @property
    def _phys_dim(self) -> int:
        return self.nodes[0].dim("phys")

    def of_spans(self, spans: Iterable[Span]) -> Iterator[tuple[Span, Tensor]]:
        """Spans with one start share the way from there."""
        stops, count = defaultdict(set), len(self.nodes)
        for start, stop in spans:
            stops[start].add(stop)
        for start, wanted in stops.items():
            carried = opened(self.lefts[start], self.nodes[start], "right", "first")
            last = max(wanted)
            for stop in range(start + 1, last + 1):
                if stop in wanted:
                    yield Span(start, stop), self._closed(carried, stop % count)
                if stop < last:
                    carried = extended(carried, self.nodes[stop % count], "right")
                    carried, _ = normalise(carried)

    def _closed(self, left: Tensor, position: int) -> Tensor:
        """`left`, one site with the legs "phys" and "second.bra" open, and all that follows."""
        node = self.nodes[position]
        ket = contract(left, node.rename({"left": "ket"}))
        if self.rights is not None:
            ket = contract(ket, self.rights[position].rename({"ket": "right", "bra": "onward"}))
            ket = ket.rename({"onward": "right"})
        return contract(ket, node.adjoint().rename({"left": "bra", "phys": "second.bra"}))


def environments_of(line: Line, nodes: Sequence[Tensor]) -> Environments:
    """For tensors in any gauge."""
    if not line.lattice.is_infinite:
        nodes, _ = gauge.orthogonalised(nodes, "left", line.closed)
    if line.closed:
        return environments_in_gauge(line, nodes)
    nodes, weights = gauge.to_schmidt_basis(nodes)
    first = edge(nodes[0], nodes[0], "left").squeeze(("end.ket", "end.bra"))
    lefts = [diagonal(weight**2, ("ket", "bra")) for weight in weights]
    return Environments(line, nodes, [first, *lefts], None, weights)


def environments_in_gauge(line: Line, nodes: Sequence[Tensor]) -> Environments:
    """For tensors in a gauge that is well conditioned. This takes matrix products only."""
    points = None
    if line.lattice.is_infinite:
        nodes, left, right, *_ = points = fixed_points(nodes)
    else:
        left = right = edge(nodes[0], nodes[0], "left")
    lefts = environments_along(left, nodes, "right")
    rights = environments_along(right, nodes, "left")[1:]
    return Environments(line, nodes, lefts, rights, None, points)
