"""A projected entangled pair state on any lattice."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from tnsp_gpu.networks.state import State, require_bond_dim
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import LegError, Tensor, ones, random
from tnsp_gpu.tensor.distributions import Seed
from tnsp_gpu.tensor.dtypes import DTypeLike, common_dtype, floating_dtype, real_dtype


@dataclass(frozen=True, repr=False, eq=False)
class NetworkState(State):
    """What PEPS and PESS share. Each node holds the square roots of its bonds' weights."""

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
        return state._require_usable()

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
