"""What CuPy has asked of the driver and the libraries."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass
class Counts:
    launches: int = 0
    synchronisations: int = 0
    bytes_to_host: int = 0
    bytes_to_device: int = 0
    page_locked_bytes: int = 0
    calls: Counter[str] = field(default_factory=Counter)


totals = Counts()
_measurements = [totals]


@contextmanager
def measure() -> Iterator[Counts]:
    """The `Counts` of a block."""
    _measurements.append(Counts())
    try:
        yield _measurements[-1]
    finally:
        _measurements.pop()


def record(name: str, amount: int = 1) -> None:
    for counts in _measurements:
        setattr(counts, name, getattr(counts, name) + amount)


def record_launch(name: str) -> None:
    for counts in _measurements:
        counts.launches += 1
        counts.calls[name] += 1
