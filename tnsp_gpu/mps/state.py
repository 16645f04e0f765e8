"""Matrix product states: open-ended or infinite, closed by a trace, and purified."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import exp, log
from operator import index
from typing import ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tnsp_gpu.mps import gauge, transfer
from tnsp_gpu.mps.infinite import fixed_points, infinite_schmidt_form
from tnsp_gpu.mps.line import bond_sizes
from tnsp_gpu.networks.state import State, require_bond_dim
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import LegError, Tensor, ones, random
from tnsp_gpu.tensor.dtypes import DTypeLike, common_dtype, floating_dtype, real_dtype, underflow
from tnsp_gpu.tensor.sampling import Seed
from tnsp_gpu.tensor.truncation import Multiplets, Truncation


def is_ring(lattice: Lattice) -> bool:
    return lattice.kind == "chain" and lattice.boundary == ("periodic",)


def lattice_objection(ansatz: str, lattice: Lattice) -> str | None:
    if ansatz == PeriodicMPS.ansatz and not is_ring(lattice):
        return f"'periodic_mps' needs a periodic chain, not {lattice}; use ansatz 'mps'"
    if lattice.is_infinite and lattice.kind != "chain":
        return f"an MPS cannot cover {lattice}; use a finite lattice, or ansatz 'peps'"
    return None


@dataclass(frozen=True, repr=False, eq=False)
class LineState(State):
    """One tensor for each site, in site order. Link n joins site n to the next.

    The tensors may be in any gauge and of any norm. No result relies on `weights`.
    """

    legs: ClassVar[tuple[str, ...]] = ("left", "right", "phys")

    def __post_init__(self) -> None:
        if objection := lattice_objection(self.ansatz, self.lattice):
            raise ValueError(objection)
        if self.sector is not None:
            raise ValueError(f"an MPS is not projected, so its sector is None, not {self.sector}")
        count = self.lattice.site_count
        links = range(count if self.is_closed else count - 1)
        self._check([self.legs] * count, [(n, "right", (n + 1) % count, "left") for n in links])

    @classmethod
    def closes(cls, lattice: Lattice) -> bool:
        """Whether the last tensor is joined to the first."""
        return lattice.is_infinite or cls.ansatz == PeriodicMPS.ansatz

    @property
    def is_closed(self) -> bool:
        return self.closes(self.lattice)

    @classmethod
    def from_nodes(
        cls,
        lattice: Lattice,
        nodes: Sequence[Tensor],
        weights: Sequence[Tensor] | None = None,
        log_scale: float = 0.0,
    ) -> Self:
        """From tensors with the right legs in any order. The weights default to ones."""
        dtype, device = real_dtype(nodes[0].dtype), nodes[0].device
        if weights is None:
            joined = nodes if cls.closes(lattice) else nodes[:-1]
            weights = [ones(n.dim("right"), "weight", dtype=dtype, device=device) for n in joined]
        else:
            weights = [weight.astype(dtype).maximum(underflow(dtype)) for weight in weights]
        return cls(lattice, tuple(n.permute(cls.legs) for n in nodes), tuple(weights), log_scale)

    @classmethod
    def from_arrays(
        cls,
        lattice: Lattice,
        arrays: Iterable[ArrayLike],
        *,
        dtype: DTypeLike | None = None,
        device: str | None = None,
    ) -> Self:
        """From one array for each site, which is copied. Its axes are left, right, phys.

        The outer legs have size 1. If they are larger on a ring, the result is a `PeriodicMPS`.
        A purified state has the axis ancilla before phys.
        """
        nodes = [Tensor(array, dtype=dtype, device=device) for array in arrays]
        if len(nodes) != lattice.site_count:
            raise ValueError(f"{lattice} needs {lattice.site_count} arrays, not {len(nodes)}")
        for site, node in enumerate(nodes):
            if node.ndim != len(cls.legs) or not node.size:
                raise LegError(
                    f"site {site} needs an array with the axes {', '.join(cls.legs)}, each of "
                    f"size 1 or more, not one of shape {node.shape}"
                )
        shared = floating_dtype(common_dtype(*{node.dtype for node in nodes}))
        nodes = [node.rename(dict(enumerate(cls.legs))).astype(shared).copy() for node in nodes]
        is_trace = cls.ansatz == MPS.ansatz and is_ring(lattice) and nodes[0].dim("left") > 1
        kind = cast(type[Self], PeriodicMPS) if is_trace else cls
        return kind.from_nodes(lattice, nodes).require_usable()

    @classmethod
    def product(
        cls,
        lattice: Lattice,
        vectors: ArrayLike,
        *,
        dtype: DTypeLike | None = None,
        device: str | None = None,
    ) -> Self:
        """The product of one vector of amplitudes for each site."""
        rows = np.atleast_2d(vectors)
        if rows.shape[:-1] != (lattice.site_count,):
            raise ValueError(
                f"{lattice} needs one vector for each of its {lattice.site_count} sites, "
                f"not an array of shape {rows.shape}"
            )
        arrays = [row.reshape(*[1] * (len(cls.legs) - 1), -1) for row in rows]
        return cls.from_arrays(lattice, arrays, dtype=dtype, device=device)

    @classmethod
    def random(
        cls,
        lattice: Lattice,
        bond_dim: int,
        *,
        phys_dim: int = 2,
        dtype: DTypeLike = "float64",
        device: str = "cpu",
        seed: Seed = None,
    ) -> Self:
        """Elements uniform in [0, 1). Links near an open end are no larger than they can use."""
        require_bond_dim(bond_dim)
        generator, site = np.random.default_rng(seed), [phys_dim] * (len(cls.legs) - 2)
        sizes = bond_sizes(lattice.site_count, phys_dim ** len(site), bond_dim, cls.closes(lattice))
        nodes = [
            random([*sizes[n : n + 2], *site], cls.legs, dtype=dtype, device=device, seed=generator)
            for n in range(lattice.site_count)
        ]
        return cls.from_nodes(lattice, nodes)

    def tensors(self) -> list[Tensor]:
        """One tensor for each site, such that `contract(*tensors)` is the wave function.

        The two ends of link n are named `bond.n`, and the physical leg of site i, which comes
        last, `phys.i`. The link of a unit cell of one site ends in `bond.0'`.
        """
        count, tensors = len(self.nodes), []
        for site, node in enumerate(self.nodes):
            names = {leg: f"{leg}.{site}" for leg in self.legs[2:]}
            if site or self.is_closed:
                names["left"] = f"bond.{(site - 1) % count}" + "'" * (count == 1)
            if site < count - 1 or self.is_closed:
                names["right"] = f"bond.{site}"
            tensors.append(node.squeeze([n for n in self.legs if n not in names]).rename(names))
        return tensors

    def double_nodes(self) -> list[Tensor]:
        return [node.astype(np.result_type(self.dtype, np.float64)) for node in self.nodes]

    def log_norm(self) -> float:
        """The logarithm of the norm of `tensors()`; on the infinite chain, for one unit cell."""
        if self.lattice.is_infinite:
            return fixed_points(self.double_nodes()).log_scale
        nodes, log_scale = gauge.orthogonalised(self.double_nodes(), "left", self.is_closed)
        return log_scale + self.is_closed * transfer.overlap(nodes, nodes).log_magnitude / 2

    def normalised(self) -> Self:
        """The state with norm 1 in the same gauge. `log_scale` takes up the factor."""
        log_norm, norms = self.log_norm(), [node.norm() for node in self.nodes]
        share = exp((sum(map(log, norms)) - log_norm) / len(norms))
        nodes = tuple(node / norm * share for node, norm in zip(self.nodes, norms, strict=True))
        return replace(self, nodes=nodes, log_scale=self.log_scale + log_norm)

    def overlap(self, other: "LineState") -> transfer.Overlap:
        """⟨self|other⟩ of the two `tensors()`, as a logarithm and a phase."""
        if self.lattice.is_infinite or other.lattice.is_infinite:
            raise ValueError("an overlap needs finite lattices")
        sites = [(len(s.nodes), s.nodes[0].shape[2:]) for s in (self, other)]
        if sites[0] != sites[1]:
            raise ValueError(f"{self!r} and {other!r} do not have the same sites")
        return transfer.overlap(self.double_nodes(), other.double_nodes())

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
            cell = infinite_schmidt_form(fixed_points(self.double_nodes()))
            return self._regauged(cell).astype(self.dtype)
        self.lattice.position(index(centre))
        nodes, _, _ = form = gauge.schmidt_form(self.nodes)
        for site in range(centre):
            nodes[site], factor = gauge.isometry(nodes[site], "right")
            nodes[site + 1] = gauge.absorb(nodes[site + 1], factor, "left")
        return self._regauged(form)

    def truncated(
        self, bond_dim: int | None = None, *, cutoff: float = 0.0, multiplets: Multiplets = "drop"
    ) -> Self:
        """An open-ended state in canonical form, with each link cut by the rule of `svd`.

        By default equal Schmidt values that straddle the limit are all dropped.
        """
        Truncation(bond_dim, cutoff, multiplets)
        if self.is_closed:
            raise ValueError("only an open-ended MPS on a finite lattice can be truncated")
        cut = gauge.schmidt_form(self.nodes, bond_dim, cutoff, multiplets)
        return self._regauged(cut).canonical()

    def spectrum(self, link: int | None = None) -> NDArray[np.float64]:
        """The Schmidt values between the sites up to `link` and the rest; by default the halves.

        They descend, and their squares add up to 1.
        """
        return self._schmidt_values(link).numpy().astype(float)

    def entropy(self, link: int | None = None) -> float:
        """The entanglement entropy of `spectrum(link)`, with the natural logarithm."""
        return transfer.entropy_of(self._schmidt_values(link))

    def _schmidt_values(self, link: int | None) -> Tensor:
        if link is None:
            link = max(len(self.nodes) // 2 - 1, 0)
        if not 0 <= index(link) < len(self.weights):
            raise ValueError(f"there is no link {link}: this state has {len(self.weights)}")
        nodes = self.double_nodes()
        if self.lattice.is_infinite:
            return infinite_schmidt_form(fixed_points(nodes)).weights[link]
        if not self.is_closed:
            return gauge.schmidt_form(nodes).weights[link]
        nodes, _ = gauge.orthogonalised(nodes, "left", closed=True)
        edge = transfer.edge(nodes[0], nodes[0], "left")
        return transfer.schmidt_values(
            transfer.across(edge, nodes[: link + 1], "right"),
            transfer.across(edge, nodes[link + 1 :], "left"),
        )

    def _regauged(self, form: gauge.Gauged) -> Self:
        nodes, weights, log_scale = form
        return self.from_nodes(self.lattice, nodes, weights, self.log_scale + log_scale)


@dataclass(frozen=True, repr=False, eq=False)
class MPS(LineState):
    """Open-ended on any finite lattice, rings included. On the infinite chain, a unit cell."""

    ansatz: ClassVar[str] = "mps"


@dataclass(frozen=True, repr=False, eq=False)
class PeriodicMPS(LineState):
    """On a ring: each amplitude is the trace of a product of matrices."""

    ansatz: ClassVar[str] = "periodic_mps"

    def opened(self) -> MPS:
        """The same wave function as an open-ended MPS, whose links are up to D² large."""
        return MPS.from_nodes(self.lattice, gauge.unfolded(self.nodes), None, self.log_scale)


@dataclass(frozen=True, repr=False, eq=False)
class PurifiedMPS(LineState):
    """A mixed state: what is left of |ψ⟩⟨ψ| once each site's leg "ancilla" is traced out."""

    ansatz: ClassVar[str] = "purified_mps"
    legs: ClassVar[tuple[str, ...]] = ("left", "right", "ancilla", "phys")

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
        if index(phys_dim) < 1:
            raise ValueError(f"phys_dim must be at least 1, not {phys_dim}")
        array = np.eye(phys_dim)[None, None] / phys_dim**0.5
        state = cls.from_arrays(lattice, [array] * lattice.site_count, dtype=dtype, device=device)
        return replace(state, log_scale=lattice.site_count * log(phys_dim) / 2)
