"""A model's Hamiltonian as a matrix product operator.

Each channel of a bond carries an operator of one site that awaits its partner. Two more say that
no term has started, and that one is complete. So the tensor of a site is made of four parts:

                    not started   open channels   complete
    not started          1           opening        own
    open channels                    passing       closing
    complete                                          1
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.mps.environments import edge, operated
from tnsp_gpu.mps.site_order import Line, Span
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.tensor import Tensor, concatenate, contract, identity
from tnsp_gpu.tensor.dtypes import DTypeLike, complex_dtype, floating_dtype, resolve_dtype
from tnsp_gpu.tensor.normalising import normalise
from tnsp_gpu.tensor.resizing import Piece, joined, pieces

HostArray = NDArray[Any]

# The channels of a whole tensor, and of an environment that is made with it
NOT_STARTED, OPEN, COMPLETE, INCOMPLETE = 0, slice(1, -1), -1, slice(-1)
_OUTERMOST = {"left": NOT_STARTED, "right": COMPLETE}
_PIECE_ELEMENTS = 1 << 17  # cutting smaller work would save little room, and take time


@dataclass(frozen=True, eq=False)
class MPOSite:
    """The parts act from "phys" to "out". Open channels come in as "mpo" and leave as "onward".

    Sites with the same terms share one of these, and so share what is made from it.
    """

    own: Tensor
    opening: Tensor
    passing: Tensor
    closing: Tensor
    is_local: bool
    """Whether no term passes over the site."""

    @cached_property
    def mirrored(self) -> "MPOSite":
        """As seen from the other end of the line."""
        opening = self.closing.rename({"mpo": "onward"})
        closing = self.opening.rename({"onward": "mpo"})
        passing = self.passing.rename({"mpo": "onward", "onward": "mpo"})
        return MPOSite(self.own, opening, passing, closing, self.is_local)

    @cached_property
    def continuing(self) -> Tensor:
        """The column of the open channels, without the row that is complete."""
        return _rows(self.opening, self.passing)

    @cached_property
    def completing(self) -> Tensor:
        """The last column."""
        return _rows(self.own, self.closing, self._unit)

    @cached_property
    def coupling(self) -> Tensor:
        """The same without the site's own term."""
        return _rows(0 * self.own, self.closing, self._unit)

    @cached_property
    def whole(self) -> Tensor:
        """With the legs "left", "right", "out" and "phys"."""
        first = _rows(self._unit, 0 * self.closing, 0 * self.own).expand("onward")
        middle = _rows(self.opening, self.passing, 0 * self.opening)
        whole = concatenate([first, middle, self.completing.expand("onward")], "onward")
        whole = whole.rename({"mpo": "left", "onward": "right"})
        return whole.permute("left", "right", "out", "phys").contiguous()

    @property
    def _unit(self) -> Tensor:
        own = self.own
        return identity(own.shape, own.names, dtype=own.dtype, device=own.device)


def _rows(*parts: Tensor) -> Tensor:
    rows = [part if "mpo" in part.names else part.expand("mpo") for part in parts]
    legs = [leg for leg in ("mpo", "onward", "out", "phys") if leg in rows[0].names]
    return concatenate(rows, "mpo").permute(legs).contiguous()


@dataclass(frozen=True, repr=False, eq=False)
class MPO:
    """An operator on a finite lattice, along the line that a new MPS takes there."""

    _line: Line
    nodes: tuple[Tensor, ...]
    """In the order of the line. The outer legs have every channel, as the inner ones do."""

    @classmethod
    def from_model(
        cls, lattice: Lattice, model: Model, *, dtype: DTypeLike = "float64", device: str = "cpu"
    ) -> Self:
        """The exact Hamiltonian. If that is complex, so is the data type."""
        line = Line.narrowest(lattice)
        return cls(line, tuple(operator_nodes(line, model, dtype, device)))

    @property
    def bond_dim(self) -> int:
        return max((node.dim("right") for node in self.nodes[:-1]), default=1)

    def tensors(self) -> list[Tensor]:
        """One tensor for each site, such that `contract(*tensors)` is the operator.

        The legs are `link.n`, and for site i `phys.i'` on the rows and `phys.i` on the columns.
        """
        tensors, last = [], len(self.nodes) - 1
        for position, (site, node) in enumerate(zip(self._line.sites, self.nodes, strict=True)):
            is_end = {"left": position == 0, "right": position == last}
            ends = {leg: channel for leg, channel in _OUTERMOST.items() if is_end[leg]}
            names = {"left": f"link.{position - 1}", "right": f"link.{position}"}
            names = {leg: name for leg, name in names.items() if leg not in ends}
            names |= {"out": f"phys.{site}'", "phys": f"phys.{site}"}
            tensors.append(node.select(ends).rename(names))
        return [tensors[position] for position in self._line.positions]

    def __repr__(self) -> str:
        node = self.nodes[0]
        return f"MPO(D={self.bond_dim}, {node.dtype} on {node.device}, {self._line.lattice!r})"


def working_dtype(dtype: DTypeLike, model: Model) -> np.dtype[Any]:
    """`dtype`, or its complex counterpart if the model needs that."""
    floating = floating_dtype(resolve_dtype(dtype))
    return floating if model.is_real else complex_dtype(floating)


def operator_nodes(
    line: Line, model: Model, dtype: DTypeLike, device: str, shift: float = 0.0
) -> list[Tensor]:
    return [site.whole for site in mpo_sites(line, model, dtype, device, shift)]


def mpo_sites(
    line: Line, model: Model, dtype: DTypeLike, device: str, shift: float = 0.0
) -> list[MPOSite]:
    """Along the line, for the Hamiltonian plus `shift` on every site."""
    if line.lattice.is_infinite:
        raise ValueError(f"an MPO needs a finite lattice, not {line.lattice}")
    couplings = Line(line.lattice, line.by_columns).couplings(model)
    dtype, openers = working_dtype(dtype, model), _opening_operators(couplings.values(), model)
    own = model.site_operator + shift * np.eye(model.dimension)

    def part(array: HostArray, *channels: str) -> Tensor:
        values = array.real if model.is_real else array
        return Tensor(values.copy(), (*channels, "out", "phys"), dtype=dtype, device=device)

    labels = {span: matrix.tobytes() for span, matrix in couplings.items()}
    matrices = dict(zip(labels.values(), couplings.values(), strict=True))

    @cache
    def site(pattern: _Pattern) -> MPOSite:
        opening, passing, closing = _parts(pattern, openers, matrices)
        parts = part(opening, "onward"), part(passing, "mpo", "onward"), part(closing, "mpo")
        return MPOSite(part(own), *parts, not pattern.passing)

    return [site(pattern) for pattern in _patterns(labels, line.lattice.site_count)]


class _Pattern(NamedTuple):
    """What happens at a site. Earlier sites that await a partner are numbered from the first."""

    waiting: int
    passing: tuple[int, ...]
    opens: bool
    closing: tuple[tuple[int, Hashable], ...]
    """Each with the label of its coupling."""

    @property
    def leaving(self) -> int:
        return len(self.passing) + self.opens


def _patterns(labels: Mapping[Span, Hashable], count: int) -> Iterator[_Pattern]:
    last_partner, partners = dict(sorted(labels)), defaultdict(list)
    for (start, stop), label in labels.items():
        partners[stop].append((start, label))
    waiting: list[int] = []
    for n in range(count):
        passing = tuple(k for k, start in enumerate(waiting) if last_partner[start] > n)
        closing = tuple((waiting.index(start), label) for start, label in partners[n])
        yield _Pattern(len(waiting), passing, n in last_partner, closing)
        waiting = [waiting[k] for k in passing] + [n] * (n in last_partner)


class OpenTerms(NamedTuple):
    """How a model's terms lie across the bonds of a line."""

    channels: int
    """The most open channels of a bond."""
    elements: int
    """Of the MPO's distinct tensors."""
    crossings: float
    """How many terms cross an average bond."""
    is_local: bool


def open_terms(line: Line, model: Model) -> OpenTerms:
    """From a short piece of the lattice, and without building the MPO."""
    line = replace(line.shortened(), closed=line.lattice.is_infinite)
    labels, examples = {}, {}
    for distance, matrix in model.pair_operators.items():
        for pair in line.lattice.pairs(distance):
            labels[line.span(pair)] = label = distance, line.is_turned(pair)
            examples[label] = matrix, pair
    rank = len(_opening_operators([line.turned(*example) for example in examples.values()], model))
    count, patterns = line.lattice.site_count, set(_patterns(labels, line.lattice.site_count))
    sizes = [(rank * p.waiting, rank * p.leaving) for p in patterns]
    return OpenTerms(
        channels=max(*map(max, sizes), 1),
        elements=sum((left + 2) * (right + 2) for left, right in sizes) * model.dimension**2,
        crossings=max(sum(stop - start for start, stop in labels) / max(count - 1, 1), 1),
        is_local=not any(pattern.passing for pattern in patterns),
    )


def _opening_operators(couplings: Iterable[Matrix], model: Model) -> HostArray:
    """The fewest orthonormal operators on the earlier site that all couplings are made of."""
    d = model.dimension
    distinct = {matrix.tobytes(): matrix for matrix in couplings if matrix.any()}
    columns = [_by_site(matrix / np.abs(matrix).max(), d) for matrix in distinct.values()]
    joined = np.hstack(columns) if columns else np.eye(d * d)[:, :1]
    basis, values, _ = np.linalg.svd(joined.real if model.is_real else joined, full_matrices=False)
    openers: HostArray = basis[:, values > 1e-15 * d * values[0]].T.reshape(-1, d, d)
    return openers


def _by_site(matrix: Matrix, d: int) -> Matrix:
    return np.reshape(matrix.reshape(d, d, d, d).swapaxes(1, 2), (d * d, d * d))


def _parts(
    pattern: _Pattern, openers: HostArray, couplings: Mapping[Any, Matrix]
) -> tuple[HostArray, HostArray, HostArray]:
    """A site's opening, passing and closing parts. Each waiting site has a channel per opener."""
    rank, d, _ = openers.shape
    # A bond that no term crosses gets one idle channel, so that no tensor is empty.
    left, right = max(rank * pattern.waiting, 1), max(rank * pattern.leaving, 1)
    shapes = (right, d, d), (left, right, d, d), (left, d, d)
    opening, passing, closing = (np.zeros(shape, complex) for shape in shapes)
    own = np.arange(rank)
    if pattern.opens:
        opening[-rank:] = openers
    for onward, k in enumerate(pattern.passing):
        passing[rank * k + own, rank * onward + own] = np.eye(d)
    for k, label in pattern.closing:
        closers = openers.reshape(rank, -1).conj() @ _by_site(couplings[label], d)
        closing[rank * k + own] = closers.reshape(rank, d, d)
    return opening, passing, closing


def entering(environment: Tensor, operator: Tensor, side: str, leg: str = "mpo") -> Tensor:
    """An environment at the edge on that side, in the channel that the operator has there."""
    unit = np.eye(operator.dim(side))[_OUTERMOST[side]]
    return environment * Tensor(unit, leg, dtype=operator.dtype, device=operator.device)


def variance(line: Line, model: Model, nodes: Sequence[Tensor]) -> float:
    """⟨(H − E)²⟩. Taking E out of H first keeps two large numbers from cancelling."""
    scale, model = model.energy_scale, model._reduced
    dtype, device = nodes[0].dtype, nodes[0].device
    energy = _moment(nodes, operator_nodes(line, model, dtype, device), ["mpo"])
    centred = operator_nodes(line, model, dtype, device, -energy / len(nodes))
    return max(_moment(nodes, centred, ["mpo", "again"]), 0.0) * scale * scale


def _moment(nodes: Sequence[Tensor], operators: Sequence[Tensor], legs: Sequence[str]) -> float:
    """The value of the operator to the power of the number of `legs`."""
    environment = edge(nodes[0], nodes[0], "left")
    for leg in legs:
        environment = entering(environment, operators[0], "left", leg)
    for node, operator in zip(nodes, operators, strict=True):
        environment = extended_by_power(environment, node, operator, legs)
        environment, _ = normalise(environment)
    totals = environment.trace({"end.ket": "ket", "end.bra": "bra"})
    norm, value = (totals.select(dict.fromkeys(legs, n)).item() for n in (NOT_STARTED, COMPLETE))
    return float((value / norm).real)


def extended_by_power(
    environment: Tensor, node: Tensor, operator: Tensor, legs: Sequence[str]
) -> Tensor:
    """With one more site, and its operator once for each of `legs`.

    It goes through the ket's new bond in pieces, so that its work is a part of an environment.
    """
    ket = node.rename({"left": "ket", "right": "onward"})
    bra = node.adjoint().rename({"left": "bra"})
    ends = environment.dim("end.ket") * environment.dim("end.bra")
    channels = max(operator.dim("left"), operator.dim("right")) ** len(legs)
    room = max(ends * channels * node.dim("left") * node.dim("right") // 6, _PIECE_ELEMENTS)
    most = node.dim("right") * room // (ends * channels * node.size)

    def parts() -> Iterator[tuple[Piece, Tensor]]:
        for piece in pieces(ket, "onward", most):
            part = contract(environment, piece.of(ket, "onward"))
            for leg in legs:
                part = operated(part, operator, "right", leg)
            part = contract(part, bra)
            yield piece, part

    return joined(parts(), "onward").rename({"onward": "ket", "right": "bra"})
