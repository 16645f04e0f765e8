"""What the states of every ansatz share."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import isfinite
from operator import index
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from tnsp_gpu.networks.statefile import PathLike, StateRecord, write_state
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.tensor import LegError, Tensor, random
from tnsp_gpu.tensor.distributions import Seed
from tnsp_gpu.tensor.dtypes import DTypeLike, common_dtype, floating_dtype, real_dtype

BondEnds = tuple[int, str, int, str]
"""A node and its leg, and then the node and leg at the bond's other end."""
MakeNode = Callable[[dict[str, int]], Tensor]
"""From the size of each leg to a tensor."""


def require_bond_dim(bond_dim: int) -> None:
    if index(bond_dim) < 1:
        raise ValueError(f"bond_dim must be at least 1, not {bond_dim}")


@dataclass(frozen=True, repr=False, eq=False)
class State:
    """Contracting `nodes` along their bonds gives the wave function.

    `weights` are no part of it: they are the state's picture of each bond's environment.
    """

    ansatz: ClassVar[str]

    lattice: Lattice
    nodes: tuple[Tensor, ...]
    """One tensor for each site, in site order, and then any others."""
    weights: tuple[Tensor, ...]
    """One vector for each bond, on a leg named "weight"."""
    log_scale: float = 0.0
    """The logarithm of the factor that time evolution has divided out of the wave function."""
    sector: float | None = None
    """The total Sz that the wave function is to be projected on, if any."""

    @classmethod
    def from_arrays(
        cls,
        lattice: Lattice,
        arrays: Iterable[ArrayLike],
        *,
        dtype: DTypeLike | None = None,
        device: str | None = None,
    ) -> Self:
        """From one array for each node, which is copied. The ansatz's class lists the axes.

        An axis that ends at an open edge has size 1.
        """
        return cls._from_tensors(lattice, [Tensor(a, dtype=dtype, device=device) for a in arrays])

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
        legs, rows = cls._node_legs(lattice), np.atleast_2d(vectors)
        if rows.shape[:-1] != (lattice.site_count,):
            raise ValueError(
                f"{lattice} needs one vector for each of its {lattice.site_count} sites, "
                f"not an array of shape {rows.shape}"
            )
        arrays = [row.reshape(*[1] * (len(legs[site]) - 1), -1) for site, row in enumerate(rows)]
        arrays += [np.ones([1] * len(names), rows.dtype) for names in legs[len(rows) :]]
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
        """Elements uniform in [0, 1), as in the TNSPackage paper.

        Near an open end, the bonds of an MPS are no larger than they can use.
        """
        require_bond_dim(bond_dim)
        draw = partial(random, dtype=dtype, device=device, seed=np.random.default_rng(seed))
        return cls._of_bond_dim(lattice, bond_dim, phys_dim, draw)

    @classmethod
    def _from_tensors(cls, lattice: Lattice, tensors: Iterable[Tensor]) -> Self:
        """From one tensor for each node, which is copied. Its legs count by their order."""
        nodes, legs = list(tensors), cls._node_legs(lattice)
        if len(nodes) != len(legs):
            raise ValueError(f"{lattice} needs {len(legs)} arrays, not {len(nodes)}")
        for site, (node, names) in enumerate(zip(nodes, legs, strict=True)):
            if node.ndim != len(names) or not node.size:
                raise LegError(
                    f"site {site} needs an array with the axes {', '.join(names)}, each of size 1 "
                    f"or more, not one of shape {node.shape}"
                )
        shared = floating_dtype(common_dtype(*{node.dtype for node in nodes}))
        for site, names in enumerate(legs):
            nodes[site] = nodes[site].rename(dict(enumerate(names))).astype(shared).copy()
        return cls._unweighted(lattice, nodes)._require_usable()

    @classmethod
    def _node_legs(cls, lattice: Lattice) -> list[tuple[str, ...]]:
        raise NotImplementedError

    @classmethod
    def _unweighted(cls, lattice: Lattice, nodes: Sequence[Tensor]) -> Self:
        """From nodes that have their `_node_legs`. Every weight is 1."""
        raise NotImplementedError

    @classmethod
    def _of_bond_dim(cls, lattice: Lattice, bond_dim: int, phys_dim: int, make: MakeNode) -> Self:
        """The largest state of this bond dimension."""
        raise NotImplementedError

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

    def tensors(self) -> list[Tensor]:
        """One tensor for each site, such that `contract(*tensors)` is the wave function."""
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file that `load` reads. It is written whole or not at all."""
        fields = self.lattice, self.nodes, self.weights, self.log_scale, self.sector
        write_state(path, StateRecord(self.ansatz, *fields))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(D={self.bond_dim}, d={self.phys_dim}, {self.dtype} "
            f"on {self.device}, {self.lattice!r})"
        )

    def _check(self, legs: Sequence[tuple[str, ...]], bonds: Sequence[BondEnds]) -> None:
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
                if size != 1 and leg not in ("phys", "ancilla") and (number, leg) not in joined:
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

    def _require_spin(self, model: Model) -> None:
        if model.dimension != self.phys_dim:
            raise ValueError(
                f"the model has spin {model.spin:g}, with {model.dimension} states on a site, "
                f"but the state's leg 'phys' has size {self.phys_dim}"
            )

    def _require_usable(self) -> Self:
        """Refuse numbers that no wave function has. This reads from the device."""
        for number, node in enumerate(self.nodes):
            if not 0 < node.norm() < np.inf:
                raise ValueError(f"tensor {number} of the state is zero, or holds NaN or infinity")
        for number, weight in enumerate(self.weights):
            if not 0 < weight.min() <= weight.max() < np.inf:
                raise ValueError(f"the weights of bond {number} are not all positive and finite")
        return self
