"""Matrix product states: open-ended or infinite, closed by a trace, and purified."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import exp, log
from operator import index
from typing import ClassVar, Self, cast

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.mps import gauge, mpo
from tnsp_gpu.mps.density_matrices import environments_of
from tnsp_gpu.mps.environments import Overlap, entropy_of, overlap
from tnsp_gpu.mps.infinite import fixed_points, infinite_schmidt_form
from tnsp_gpu.mps.site_order import Line, bond_sizes
from tnsp_gpu.networks.state import MakeNode, State
from tnsp_gpu.physics import Bond, Lattice, Model
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.tensor import Tensor, ones
from tnsp_gpu.tensor.dtypes import DTypeLike, real_dtype, underflow
from tnsp_gpu.tensor.linalg.truncation import Multiplets, Truncation

_DOWN_COLUMNS = {"left": "up", "right": "down"}
_ALONG_ROWS = {"up": "left", "down": "right"}


def is_ring(lattice: Lattice) -> bool:
    return lattice.kind == "chain" and lattice.boundary == ("periodic",)


def why_lattice_unsupported(ansatz: str, lattice: Lattice) -> str | None:
    if ansatz == PeriodicMPS.ansatz and not is_ring(lattice):
        return f"'periodic_mps' needs a periodic chain, not {lattice}; use ansatz 'mps'"
    if lattice.is_infinite and lattice.kind != "chain":
        return f"an MPS cannot cover {lattice}; use a finite lattice, or ansatz 'peps'"
    return None


def _require_phys_dim(phys_dim: int) -> None:
    if index(phys_dim) < 1:
        raise ValueError(f"phys_dim must be at least 1, not {phys_dim}")


@dataclass(frozen=True, repr=False, eq=False)
class LineState(State):
    """One tensor for each site, in site order, joined along a line that visits every site.

    The line is in site order, or else runs down the columns, and then the tensors have the legs
    "up" and "down" for "left" and "right". Bond n of the line follows its first n + 1 sites.
    The tensors may be in any gauge and of any norm. No result relies on `weights`.

    `from_arrays` takes the axes left, right, phys, with ancilla before phys in a purified state,
    and joins each array to the next in site order. If the outer legs are larger than 1 on a ring,
    the result is a `PeriodicMPS`.
    """

    _legs: ClassVar[tuple[str, ...]] = ("left", "right", "phys")

    def __post_init__(self) -> None:
        if reason := why_lattice_unsupported(self.ansatz, self.lattice):
            raise ValueError(reason)
        if self.sector is not None:
            raise ValueError(f"an MPS is not projected, so its sector is None, not {self.sector}")
        names = _DOWN_COLUMNS if self._line.by_columns else {}
        legs, sites = tuple(names.get(leg, leg) for leg in self._legs), self._line.sites
        onward = sites[1:] + sites[: self._is_closed]
        bonds = [(a, legs[1], b, legs[0]) for a, b in zip(sites, onward, strict=False)]
        self._check([legs] * len(sites), bonds)

    @classmethod
    def _closes(cls, lattice: Lattice) -> bool:
        """Whether the last tensor is joined to the first."""
        return lattice.is_infinite or cls.ansatz == PeriodicMPS.ansatz

    @property
    def _is_closed(self) -> bool:
        return self._closes(self.lattice)

    @cached_property
    def _line(self) -> Line:
        by_columns = any("up" in node.names for node in self.nodes[:1])
        return Line(self.lattice, by_columns, self._is_closed)

    def _along_line(self) -> list[Tensor]:
        """The tensors in the order of the line, with the legs "left" and "right"."""
        if not self._line.by_columns:
            return list(self.nodes)
        return [self.nodes[site].rename(_ALONG_ROWS) for site in self._line.sites]

    @classmethod
    def _on_line(
        cls,
        line: Line,
        nodes: Sequence[Tensor],
        weights: Sequence[Tensor] | None = None,
        log_scale: float = 0.0,
    ) -> Self:
        """From tensors in the order of `line`, with legs in any order. Weights default to 1."""
        dtype, device = real_dtype(nodes[0].dtype), nodes[0].device
        if weights is None:
            sizes = [node.dim("right") for node in (nodes if line.closed else nodes[:-1])]
            units = {size: ones(size, "weight", dtype=dtype, device=device) for size in set(sizes)}
            weights = [units[size] for size in sizes]
        else:
            weights = [weight.astype(dtype).maximum(underflow(dtype)) for weight in weights]
        names = _DOWN_COLUMNS if line.by_columns else {}
        placed = tuple(nodes[n].permute(cls._legs).rename(names) for n in line.positions)
        return cls(line.lattice, placed, tuple(weights), log_scale)

    @classmethod
    def _node_legs(cls, lattice: Lattice) -> list[tuple[str, ...]]:
        return [cls._legs] * lattice.site_count

    @classmethod
    def _unweighted(cls, lattice: Lattice, nodes: Sequence[Tensor]) -> Self:
        is_trace = cls.ansatz == MPS.ansatz and is_ring(lattice) and nodes[0].dim("left") > 1
        kind = cast(type[Self], PeriodicMPS) if is_trace else cls
        line = Line(lattice, False, kind._closes(lattice))
        if all(node.shape[:2] == (1, 1) for node in nodes):  # a product lies on any line
            line = Line.narrowest(lattice, line.closed)
        return kind._on_line(line, [nodes[site] for site in line.sites])

    @classmethod
    def _of_bond_dim(cls, lattice: Lattice, bond_dim: int, phys_dim: int, make: MakeNode) -> Self:
        _require_phys_dim(phys_dim)
        site, closed = dict.fromkeys(cls._legs[2:], phys_dim), cls._closes(lattice)
        sizes = bond_sizes(lattice.site_count, phys_dim ** len(site), bond_dim, closed)
        nodes = [make({"left": left, "right": right, **site}) for left, right in pairwise(sizes)]
        return cls._on_line(Line.narrowest(lattice, closed), nodes)

    def tensors(self) -> list[Tensor]:
        """One tensor for each site, such that `contract(*tensors)` is the wave function.

        The two ends of bond n are named `bond.n`, and the physical leg of site i, which comes
        last, `phys.i`. The bond of a unit cell of one site ends in `bond.0'`.
        """
        count, tensors = len(self.nodes), []
        for position, node in enumerate(self._along_line()):
            names = {leg: f"{leg}.{self._line.sites[position]}" for leg in self._legs[2:]}
            if position or self._is_closed:
                names["left"] = f"bond.{(position - 1) % count}" + "'" * (count == 1)
            if position < count - 1 or self._is_closed:
                names["right"] = f"bond.{position}"
            tensors.append(node.squeeze([n for n in self._legs if n not in names]).rename(names))
        return [tensors[position] for position in self._line.positions]

    def _double_nodes(self) -> list[Tensor]:
        """`_along_line` in double precision."""
        return [node.astype(np.result_type(self.dtype, np.float64)) for node in self._along_line()]

    def log_norm(self) -> float:
        """The logarithm of the norm of `tensors()`; on the infinite chain, for one unit cell."""
        if self.lattice.is_infinite:
            return fixed_points(self._double_nodes()).log_scale
        nodes, log_scale = gauge.orthogonalised(self._double_nodes(), "left", self._is_closed)
        if self._is_closed:
            log_scale += overlap(nodes, nodes).log_magnitude / 2
        return log_scale

    def normalised(self) -> Self:
        """The state with norm 1 in the same gauge. `log_scale` takes up the factor."""
        log_norm, norms = self.log_norm(), [node.norm() for node in self.nodes]
        share = exp((sum(map(log, norms)) - log_norm) / len(norms))
        nodes = tuple(node / norm * share for node, norm in zip(self.nodes, norms, strict=True))
        return replace(self, nodes=nodes, log_scale=self.log_scale + log_norm)

    def overlap(self, other: "LineState") -> Overlap:
        """⟨self|other⟩ of the two `tensors()`, as a logarithm and a phase."""
        if self.lattice.is_infinite or other.lattice.is_infinite:
            raise ValueError("an overlap needs finite lattices")
        sites = [(len(s.nodes), s.nodes[0].shape[2:]) for s in (self, other)]
        if sites[0] != sites[1]:
            raise ValueError(f"{self!r} and {other!r} do not have the same sites")
        line = (other if self.bond_dim == 1 else self)._line  # a product lies on any line
        if min(self.bond_dim, other.bond_dim) > 1 and line.sites != other._line.sites:
            raise ValueError("one of these states runs along the rows, and one down the columns")
        own, others = (
            [nodes[positions[site]] for site in line.sites]
            for nodes, positions in ((s._double_nodes(), s._line.positions) for s in (self, other))
        )
        return overlap(own, others)

    def density_matrix(self, first: int, second: int | None = None) -> Matrix:
        """That of one site, or of any two, with trace 1. Rows count the kets in C order.

        On the infinite chain `second` may lie in any other unit cell.
        """
        self.lattice.position(index(first))
        if second is not None and not self.lattice.is_infinite:
            self.lattice.position(index(second))
        if first == second:
            raise ValueError(f"site {first} is given twice")
        environments = environments_of(self._line, self._double_nodes())
        if second is None:
            return environments.of_sites([self._line.positions[first]])[0]  # type: ignore[no-any-return]
        ascending = not self._is_closed or first < second
        low, high = (first, second) if ascending else (second, first)
        [matrix] = environments.of_pairs([Bond(low % len(self.nodes), high, (0, high - low), 0)])
        d = self.phys_dim
        axes = (0, 1, 2, 3) if ascending else (1, 0, 3, 2)
        return np.asarray(matrix.reshape(d, d, d, d).transpose(axes).reshape(d * d, d * d))

    def variance(self, model: Model) -> float:
        """⟨H²⟩ − ⟨H⟩², which is 0 in an eigenstate."""
        self._require_spin(model)
        nodes, _ = gauge.orthogonalised(self._double_nodes(), "left", self._is_closed)
        return mpo.variance(self._line, model, nodes)

    def canonical(self, centre: int = 0) -> Self:
        """The state with norm 1, left isometries before site `centre` and right ones after it.

        `weights` become the Schmidt values, and `log_scale` takes up the norm. On the infinite
        chain every tensor is a right isometry.
        """
        if self.ansatz == PeriodicMPS.ansatz:
            raise ValueError("a periodic MPS has no canonical form; use its method `opened` first")
        if self.lattice.is_infinite:
            if centre:
                raise ValueError("the infinite chain has no centre")
            cell = infinite_schmidt_form(fixed_points(self._double_nodes()))
            return self._regauged(cell).astype(self.dtype)
        self.lattice.position(index(centre))
        nodes, _, _ = form = gauge.schmidt_form(self._along_line())
        for site in range(self._line.positions[centre]):
            nodes[site], factor = gauge.isometry(nodes[site], "right")
            nodes[site + 1] = gauge.absorb(nodes[site + 1], factor, "left")
        return self._regauged(form)

    def truncated(
        self, bond_dim: int | None = None, *, cutoff: float = 0.0, multiplets: Multiplets = "drop"
    ) -> Self:
        """An open-ended state in canonical form, with each bond cut by the rule of `svd`.

        By default equal Schmidt values that straddle the limit are all dropped.
        """
        Truncation(bond_dim, cutoff, multiplets)
        if self._is_closed:
            raise ValueError("only an open-ended MPS on a finite lattice can be truncated")
        cut = gauge.schmidt_form(self._along_line(), bond_dim, cutoff, multiplets)
        return self._regauged(cut).canonical()

    def spectrum(self, link: int | None = None) -> NDArray[np.float64]:
        """The Schmidt values across bond number `link` of the line; by default between the halves.

        They descend, and their squares add up to 1.
        """
        return self._schmidt_values(link).numpy().astype(float)

    def entropy(self, link: int | None = None) -> float:
        """The entanglement entropy of `spectrum(link)`, with the natural logarithm."""
        return entropy_of(self._schmidt_values(link))

    def _schmidt_values(self, link: int | None) -> Tensor:
        if link is None:
            link = max(len(self.nodes) // 2 - 1, 0)
        if not 0 <= index(link) < len(self.weights):
            raise ValueError(f"there is no link {link}: this state has {len(self.weights)}")
        if not self._is_closed:
            return gauge.schmidt_form(self._double_nodes()).weights[link]
        return environments_of(self._line, self._double_nodes()).schmidt_values(link)

    def _regauged(self, form: gauge.Gauged) -> Self:
        nodes, weights, log_scale = form
        return self._on_line(self._line, nodes, weights, self.log_scale + log_scale)


@dataclass(frozen=True, repr=False, eq=False)
class MPS(LineState):
    """Open-ended on any finite lattice, rings included. On the infinite chain, a unit cell."""

    ansatz: ClassVar[str] = "mps"


@dataclass(frozen=True, repr=False, eq=False)
class PeriodicMPS(LineState):
    """On a ring: each amplitude is the trace of a product of matrices."""

    ansatz: ClassVar[str] = "periodic_mps"

    def opened(self) -> MPS:
        """The same wave function as an open-ended MPS, whose bonds are up to D² large."""
        return MPS._on_line(Line(self.lattice), gauge.unfolded(self.nodes), None, self.log_scale)


@dataclass(frozen=True, repr=False, eq=False)
class PurifiedMPS(LineState):
    """A mixed state: what is left of |ψ⟩⟨ψ| once each site's leg "ancilla" is traced out."""

    ansatz: ClassVar[str] = "purified_mps"
    _legs: ClassVar[tuple[str, ...]] = ("left", "right", "ancilla", "phys")

    @classmethod
    def infinite_temperature(
        cls,
        lattice: Lattice,
        phys_dim: int = 2,
        *,
        dtype: DTypeLike = "float64",
        device: str = "cpu",
    ) -> Self:
        """The identity, as tensors of norm 1 and a `log_scale` that holds its trace."""
        _require_phys_dim(phys_dim)
        array = np.eye(phys_dim)[None, None] / phys_dim**0.5
        state = cls.from_arrays(lattice, [array] * lattice.site_count, dtype=dtype, device=device)
        return replace(state, log_scale=lattice.site_count * log(phys_dim) / 2)
