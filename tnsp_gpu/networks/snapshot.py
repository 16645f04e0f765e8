"""Where an algorithm stands between two sweeps."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from tnsp_gpu.tensor import Tensor


class Snapshot(NamedTuple):
    """What an algorithm needs, besides its original arguments, to go on as if never stopped.

    A sweep's record makes one on demand, and the algorithm takes it back as `resume`. A record
    refers only to objects that later sweeps leave alone, so that it stays good while they run.
    """

    values: Mapping[str, Any]
    """Whatever JSON can hold."""
    tensors: Mapping[str, Sequence[Tensor]]
    """Storing keeps their names, types and order in memory, but not what `split` needs."""

    def to(self, device: str) -> "Snapshot":
        moved = {key: [t.to(device) for t in group] for key, group in self.tensors.items()}
        return Snapshot(self.values, moved)


def marked(snapshot: Callable[[], Snapshot], key: str, value: object) -> Snapshot:
    """What `snapshot` gives, with one more value, by which a caller knows where to resume."""
    values, tensors = snapshot()
    return Snapshot({**values, key: value}, tensors)
