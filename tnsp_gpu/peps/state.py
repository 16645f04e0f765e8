"""A projected entangled pair state on any lattice."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import isfinite
from operator import index
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.statefile import PathLike, StateRecord, write_state
from tnsp_gpu.tensor import LegError, Tensor, ones, random
from tnsp_gpu.tensor.dtypes import DTypeLike, common_dtype, floating_dtype, real_dtype
from tnsp_gpu.tensor.sampling import Seed


def require_bond_dim(bond_dim: int) -> None:
    if index(bond_dim) < 1:
        raise ValueError(f"bond_dim must be at least 1, not {bond_dim}")


@dataclass(frozen=True, repr=False, eq=False)
class NetworkState:
    """What PEPS and PESS share. Contracting `nodes` along their bonds gives the wave function.

    `weights` are no part of the wave function: each node already holds the square root of the
    weight of each of its bonds. They are the simple update's picture of a bond's environment.
    """

    ansatz: ClassVar[str]

    lattice: Lattice
    nodes: tuple[Tensor, ...]
    """One tensor for each site, in site order, and then any others."""
    weights: tuple[Tensor, ...]
    """One vector for each bond, on a leg named "weight"."""
    log_scale: float = 0.0
    """The logarithm of the factor that time evolution has divided out of the wave function."""

    @property
    def bond_dim(self) -> int:
        """The size of the largest bond."""
        return max((weight.size for weight in self.weights), default=1)

    @property
    def phys_dim(self) -> int:
        return self.nodes[0].dim("phys")

    @property
    def dtype(self) -> np.dtype[np.inexact]:
        return self.nodes[0].dtype

    @property
    def device(self) -> str:
        return self.nodes[0].device

    def to(self, device: str) -> Self:
        nodes, weights = (tuple(t.to(device) for t in ts) for ts in (self.nodes, self.weights))
        return replace(self, nodes=nodes, weights=weights)

    def astype(self, dtype: DTypeLike) -> Self:
        nodes = tuple(node.astype(dtype) for node in self.nodes)
        if nodes[0].dtype.kind not in "fc":
            raise TypeError(f"a state holds floating data, not {nodes[0].dtype}")
        weights = tuple(weight.astype(real_dtype(nodes[0].dtype)) for weight in self.weights)
        return replace(self, nodes=nodes, weights=weights)

    def as_peps(self) -> "PEPS":
        """The same wave function with one tensor for each site."""
        raise NotImplementedError

    def tensors(self) -> list[Tensor]:
        """One tensor for each site, such that `contract(*tensors)` is the wave function.

        The two ends of bond n are named `bond.n`, and the physical leg of site i, which comes
        last, `phys.i`. A bond from a site to itself, in a small unit cell, ends in `bond.n'`.
        """
        tensors = []
        for site, node in enumerate(self.as_peps().nodes):
            names = {"phys": f"phys.{site}"}
            for end in self.lattice.ends[site]:
                returns = end.neighbour == site and not end.is_first
                names[end.leg] = f"bond.{end.bond}" + "'" * returns
            dangling = [leg for leg in self.lattice.legs(site) if leg not in names]
            tensors.append(node.squeeze(dangling).rename(names))
        return tensors

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file that `load` reads. It is written whole or not at all."""
        write_state(
            path, StateRecord(self.ansatz, self.lattice, self.nodes, self.weights, self.log_scale)
        )

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(D={self.bond_dim}, d={self.phys_dim}, {self.dtype} "
            f"on {self.device}, {self.lattice!r})"
        )

    def _check(
        self, legs: Sequence[tuple[str, ...]], bonds: Sequence[tuple[int, str, int, str]]
    ) -> None:
        """Require the nodes to have `legs`, and to fit together along `bonds`."""
        if len(self.nodes) != len(legs) or len(self.weights) != len(bonds):
            raise ValueError(
                f"a {self.ansatz} on {self.lattice} has {len(legs)} tensors and {len(bonds)} "
                f"weights, not {len(self.nodes)} and {len(self.weights)}"
            )
        for number, (node, expected) in enumerate(zip(self.nodes, legs, strict=True)):
            if node.names != expected or not node.size:
                raise LegError(f"tensor {number} needs the legs {expected}, not {node._legs()}")
            if (
                node.dtype != self.dtype
                or node.dtype.kind not in "fc"
                or node.device != self.device
            ):
                raise TypeError("a state's tensors share one device and one floating data type")
            if "phys" in expected and node.dim("phys") != self.phys_dim:
                raise LegError(
                    f"leg 'phys' has size {self.phys_dim} on site 0 "
                    f"and {node.dim('phys')} on site {number}"
                )
        joined = {end for a, a_leg, b, b_leg in bonds for end in ((a, a_leg), (b, b_leg))}
        for number, node in enumerate(self.nodes):
            for leg, size in zip(legs[number], node.shape, strict=True):
                if size != 1 and leg != "phys" and (number, leg) not in joined:
                    raise LegError(
                        f"leg {leg!r} of site {number} lies at an open edge, so it needs size 1, "
                        f"not {size}"
                    )
        for (a, a_leg, b, b_leg), weight in zip(bonds, self.weights, strict=True):
            size, other = self.nodes[a].dim(a_leg), self.nodes[b].dim(b_leg)
            if size != other:
                raise LegError(
                    f"leg {a_leg!r} of site {a} has size {size}, but its other end, "
                    f"leg {b_leg!r} of site {b}, has size {other}"
                )
            fitting = ("weight",), (size,), real_dtype(self.dtype), self.device
            if (weight.names, weight.shape, weight.dtype, weight.device) != fitting:
                raise LegError(
                    f"the weights at leg {a_leg!r} of site {a} must be {size} numbers of type "
                    f"{real_dtype(self.dtype)} on {self.device}, on a leg named 'weight'"
                )
        if not isfinite(self.log_scale):
            raise ValueError(f"log_scale is {self.log_scale}")

    def require_spin(self, model: Model) -> None:
        if model.dimension != self.phys_dim:
            raise ValueError(
                f"the model has spin {model.spin:g}, with {model.dimension} states on a site, "
                f"but the state's leg 'phys' has size {self.phys_dim}"
            )

    def require_usable(self) -> Self:
        """Refuse numbers that no wave function has. This reads from the device."""
        for number, node in enumerate(self.nodes):
            if not 0 < node.norm() < np.inf:
                raise ValueError(f"tensor {number} of the state is zero, or holds NaN or infinity")
        for number, weight in enumerate(self.weights):
            if not 0 < weight.min() <= weight.max() < np.inf:
                raise ValueError(f"the weights of bond {number} are not all positive and finite")
        return self


@dataclass(frozen=True, repr=False, eq=False)
class PEPS(NetworkState):
    """One tensor for each site, with the legs `lattice.legs(site)` and then "phys"."""

    ansatz: ClassVar[str] = "peps"

    def __post_init__(self) -> None:
        lattice = self.lattice
        self._check(
            [(*lattice.legs(site), "phys") for site in range(lattice.site_count)],
            [(b.first, b.first_leg, b.second, b.second_leg) for b in lattice.bonds],
        )

    @classmethod
    def from_arrays(
        cls,
        lattice: Lattice,
        arrays: Iterable[ArrayLike],
        *,
        dtype: DTypeLike | None = None,
        device: str | None = None,
    ) -> Self:
        """From one array for each site, which is copied.

        On the square lattice its axes are left, up, right, down, phys, of size 1 at an open edge.
        """
        given = list(arrays)
        if len(given) != lattice.site_count:
            raise ValueError(f"{lattice} needs {lattice.site_count} arrays, not {len(given)}")
        nodes = []
        for site, array in enumerate(given):
            node, legs = Tensor(array, dtype=dtype, device=device), (*lattice.legs(site), "phys")
            if node.ndim != len(legs) or not node.size:
                raise LegError(
                    f"site {site} needs an array with the axes {', '.join(legs)}, each of size 1 "
                    f"or more, not one of shape {node.shape}"
                )
            nodes.append(node.rename(dict(enumerate(legs))))
        shared = floating_dtype(common_dtype(*{node.dtype for node in nodes}))
        weights = tuple(
            ones(
                nodes[bond.first].dim(bond.first_leg),
                "weight",
                dtype=real_dtype(shared),
                device=nodes[0].device,
            )
            for bond in lattice.bonds
        )
        state = cls(lattice, tuple(node.astype(shared).copy() for node in nodes), weights)
        return state.require_usable()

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
        arrays = [row.reshape(*[1] * len(lattice.legs(site)), -1) for site, row in enumerate(rows)]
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
        """Elements uniform in [0, 1), as in the TNSPackage paper."""
        require_bond_dim(bond_dim)
        generator = np.random.default_rng(seed)
        arrays = []
        for site, ends in enumerate(lattice.ends):
            joined = {end.leg for end in ends}
            shape = [bond_dim if leg in joined else 1 for leg in lattice.legs(site)]
            arrays.append(
                random([*shape, phys_dim], dtype=dtype, device=device, seed=generator).data
            )
        return cls.from_arrays(lattice, arrays)

    def as_peps(self) -> "PEPS":
        return self
