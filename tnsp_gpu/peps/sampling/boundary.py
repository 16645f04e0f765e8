"""The lines on one side of a cut, as a matrix product state for each chain.

A line is absorbed by two passes of products and orthonormalisation, with no SVD. The first finds
the space that each bond needs from a random sketch. The second fits the result in that space.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from math import prod
from typing import NamedTuple

from tnsp_gpu.backend import DType
from tnsp_gpu.peps.sampling.single_layer import CHAIN, Batch, Lines, chainwise, log_product
from tnsp_gpu.tensor import Tensor, identity, normalise, qr, random
from tnsp_gpu.tensor.linalg.basis import column_basis

Sizes = tuple[tuple[str, int], ...]


class Boundary(NamedTuple):
    tensors: Sequence[Tensor | None]
    log_scale: Tensor | float
    depth: int
    """The number of lines in it."""

    @classmethod
    def edge(cls, lines: Lines) -> "Boundary":
        return cls([None] * len(lines.sites[0]), 0.0, 0)


def boundaries_ahead(batch: Batch, lines: Lines) -> list[Boundary]:
    """For each line, all that lies after it."""
    found = [Boundary.edge(lines)]
    for line in lines.sites[:0:-1]:
        found.append(absorbed(batch, found[-1], line, lines.back))
    return found[::-1]


def absorbed(batch: Batch, boundary: Boundary, line: Sequence[int], outward: str) -> Boundary:
    """The boundary with one more line, whose legs `outward` stay open."""
    chi = batch.layer.chi
    parts = [
        _Part(old, batch.fixed(site), batch.layer.bonds[site][outward])
        for old, site in zip(boundary.tensors, line, strict=True)
    ]
    guides: list[Tensor | None] = [None] * len(parts)
    if any(_width(*pair) > chi for pair in pairwise(parts)):
        sketch = _zipped(batch.unit, parts[::-1], guides, "sketch", chi)
        guides = [*sketch.carries[::-1], None]
    depth = boundary.depth + 1
    fit = _zipped(batch.unit, parts, guides, f"{outward}{depth % 2}", chi)
    return Boundary(fit.tensors, log_product(fit.norms) + boundary.log_scale, depth)


class _Part(NamedTuple):
    old: Tensor | None
    site: Tensor
    outward: str


class _Zip(NamedTuple):
    tensors: list[Tensor]
    carries: list[Tensor]
    """At each bond, the overlap of the new tensors so far with the exact product."""
    norms: list[Tensor]


def _width(part: _Part, following: _Part) -> int:
    """The size that the bond between two parts would have with no truncation."""
    old = 1
    if part.old is not None:
        bond = part.old.names[-1]
        old = part.old.dim(bond or 0)
    sideways = (leg for leg in following.site.names if leg in part.site.names and leg != CHAIN)
    return old * max(part.site.dim(leg or 0) for leg in sideways)


def _zipped(
    carry: Tensor, parts: Sequence[_Part], guides: Sequence[Tensor | None], prefix: str, chi: int
) -> _Zip:
    """Split an isometry off the product at each site, and carry the rest on.

          ┌─────┬─ old ──┬─────┐
    ──────┤carry│   │    │guide├──   →   ── isometry ──
          └─────┴─ site ─┴─────┘                │
                    │
    """
    found = _Zip([], [], [])
    for number, (part, guide) in enumerate(zip(parts, guides, strict=True)):
        product = chainwise(chainwise(carry, part.old), part.site)
        if number == len(parts) - 1:
            break
        behind, bond = f"{prefix}.{number % 2}", f"{prefix}.{(number + 1) % 2}"
        rows = (behind, part.outward) if number else (part.outward,)
        isometry = _isometry(product, rows, guide, bond, chi)
        carry, norms = normalise(chainwise(isometry.adjoint(), product), CHAIN)
        found.tensors.append(isometry)
        found.carries.append(carry)
        found.norms.append(norms)
    last, norms = normalise(product, CHAIN)
    found.tensors.append(last)
    found.norms.append(norms)
    return found


def _isometry(
    product: Tensor, rows: tuple[str, ...], guide: Tensor | None, bond: str, chi: int
) -> Tensor:
    sizes = {str(leg): size for leg, size in zip(product.names, product.shape, strict=True)}
    row_sizes = tuple((leg, sizes.pop(leg)) for leg in rows)
    del sizes[CHAIN]
    width = prod(sizes.values())
    kept = min(chi, width) if guide is None else guide.size // (width * guide.dim(CHAIN))
    if prod(size for _, size in row_sizes) <= kept:
        return _whole_space(row_sizes, bond, product.dtype, product.device)
    if guide is None and kept < width:
        guide = _random_guide(tuple(sorted(sizes.items())), kept, product.dtype, product.device)
    return column_basis(chainwise(product, guide), rows, bond=bond, batch=CHAIN)


@lru_cache(maxsize=256)
def _whole_space(legs: Sizes, bond: str, dtype: DType, device: str) -> Tensor:
    unit = identity(prod(size for _, size in legs), ("row", bond), dtype=dtype, device=device)
    return unit.split("row", dict(legs))


@lru_cache(maxsize=256)
def _random_guide(legs: Sizes, count: int, dtype: DType, device: str) -> Tensor:
    """The same on every call, so that an amplitude depends on the spins alone."""
    sizes = {**dict(legs), "drawn": count}
    drawn = random(sizes, dtype=dtype, device=device, seed=0, distribution="normal")
    return qr(drawn, list(dict(legs)), bond="guide")[0].contiguous()


def forget_constants() -> None:
    _whole_space.cache_clear()
    _random_guide.cache_clear()
