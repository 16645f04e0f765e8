"""What the states of every ansatz share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isfinite
from operator import index
from typing import ClassVar, Self

import numpy as np

from tnsp_gpu.networks.statefile import PathLike, StateRecord, write_state
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.tensor import LegError, Tensor
from tnsp_gpu.tensor.dtypes import DTypeLike, real_dtype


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
