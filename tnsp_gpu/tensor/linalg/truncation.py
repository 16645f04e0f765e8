"""The one rule for how many values of a spectrum to keep."""

from dataclasses import dataclass
from math import prod
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend import Array, Backend
from tnsp_gpu.backend.tracing import SHAPES
from tnsp_gpu.tensor.core import Tensor

Multiplets: TypeAlias = Literal["cut", "drop", "keep"]
"""What to do with equal values that straddle the limit: cut through, drop all, or keep all."""


@dataclass(frozen=True, slots=True)
class Truncation:
    """Keep at most `max_dim` values, none below `cutoff` times the largest, and at least one."""

    max_dim: int | None = None
    cutoff: float = 0.0
    multiplets: Multiplets = "cut"
    spare: int = 0
    """How many more to keep than `cutoff` would."""
    rounds_up: bool = False
    """Whether to fill up to 1 ... 8, 10, 12, 14, 16, 20, ... within `max_dim`. With few shapes,
    plans and batches serve many sites."""

    def __post_init__(self) -> None:
        if self.max_dim is not None:
            if isinstance(self.max_dim, bool) or not isinstance(self.max_dim, int | np.integer):
                raise TypeError(f"max_dim is a whole number, not {self.max_dim!r}")
            if self.max_dim < 1:
                raise ValueError(f"max_dim must be at least 1, not {self.max_dim}")
        if not 0 <= self.cutoff <= 1:
            raise ValueError(
                f"cutoff is relative to the largest value, from 0 to 1, not {self.cutoff}"
            )
        if self.multiplets != "cut" and self.multiplets not in get_args(Multiplets):
            raise ValueError(f"multiplets is 'cut', 'drop' or 'keep', not {self.multiplets!r}")

    @property
    def depends_on_values(self) -> bool:
        return bool(self.cutoff) or self.multiplets != "cut"

    def of(self, spectrum: Tensor) -> Tensor:
        """The kept part of a tensor of one leg."""
        return spectrum._like(self.apply(spectrum._backend, spectrum.data[None])[0], spectrum.names)

    def apply(self, backend: Backend, values: Array) -> Array:
        """The kept part of `values`, a stack of spectra that descend in magnitude.

        The stack is as wide as its longest kept spectrum, and the others end in zeros. With
        `max_dim` alone, nothing is read from the device.
        """
        if not values.size or not self.depends_on_values:
            return values[:, : self.max_dim]
        counts = self._counts(np.abs(backend.to_host(values)))
        values = values[:, : int(counts.max())]
        if counts.min() == counts.max():
            return values
        kept = np.arange(values.shape[1]) < counts[:, None]
        return backend.where(backend.from_host(kept), values, 0)

    def wanted(self, spectra: NDArray[Any]) -> NDArray[np.int64]:
        """How many values each row, in any order, would keep if nothing limited it."""
        if not self.cutoff:
            return np.full(len(spectra), spectra.shape[1])
        least = self.cutoff * np.maximum.reduce(spectra, 1, keepdims=True)
        large = np.add.reduce((spectra >= least) & (spectra > 0), 1)
        counts = [max(count + self.spare, 1) for count in large.tolist()]
        return np.array([*map(_rounded_up, counts)] if self.rounds_up else counts, np.int64)

    def _counts(self, spectra: NDArray[Any]) -> NDArray[np.int64]:
        length = spectra.shape[1]
        counts = np.minimum(self.wanted(spectra), min(self.max_dim or length, length))
        if self.multiplets == "cut":
            return counts

        rounding = float(np.finfo(spectra.dtype).eps)
        noise = 8 * rounding * spectra[:, :1]
        gaps = spectra[:, :-1] - spectra[:, 1:] > rounding**0.5 * spectra[:, :-1] + noise
        gaps |= spectra[:, 1:] <= noise  # rounding errors form no multiplet
        for row, count in enumerate(counts):
            clean_cuts = np.append(np.flatnonzero(gaps[row]) + 1, length)
            if self.multiplets == "keep":
                counts[row] = clean_cuts[clean_cuts >= count][0]
            elif clean_cuts[0] <= count:  # the leading multiplet is cut rather than dropped
                counts[row] = clean_cuts[clean_cuts <= count][-1]
        return counts


class Truncated(NamedTuple):
    """What `truncate` leaves of a spectrum. `resized` cuts the vectors to match."""

    values: Tensor
    """As wide as the longest kept spectrum of a batch. The others end in zeros."""
    sizes: list[int]
    """How many values each member keeps."""
    discarded: Tensor
    """The norm of what each loses. Its square is the discarded weight."""

    @property
    def size(self) -> int:
        return self.values.shape[-1]


def truncate(spectrum: Tensor, rule: Truncation) -> Truncated:
    """Cut singular values, which descend along the last leg. Other legs are a batch.

    With `max_dim` alone, nothing is read from the device.
    """
    backend, data, names = spectrum._backend, spectrum._data, spectrum.names
    length, last = data.shape[-1], data.ndim - 1
    if rule.depends_on_values and length and backend is not SHAPES:  # a forecast fills its bonds
        sizes = rule._counts(backend.to_host(data).reshape(-1, length)).tolist()
    else:
        sizes = [min(rule.max_dim or length, length)] * prod(data.shape[:-1])
    size = max(sizes, default=0)
    kept, lost = data[..., :size], data[..., size:]
    if min(sizes, default=0) < size:
        mask = backend.from_host(np.arange(length) < np.reshape(sizes, (*data.shape[:-1], 1)))
        kept, lost = backend.where(mask[..., :size], kept, 0), backend.where(mask, 0, data)
    discarded = spectrum._like(backend.norm(lost, (last,)), names[:-1])
    return Truncated(spectrum._like(kept, names), sizes, discarded)


def _rounded_up(size: int) -> int:
    unit = 1 << max(size.bit_length() - 3, 0)
    return -(-size // unit) * unit
