"""Cards, streams and the memory pool."""

from types import SimpleNamespace

from standin import cards, record_synchronisation

from cupy.cuda import memory, runtime
from cupy.cuda.memory import MemoryPool

__all__ = ["Device", "MemoryPool", "get_current_stream", "memory", "runtime"]


class Device:
    __slots__ = ("_previous", "id")
    cublas_handle = 1

    def __init__(self, device=None):
        self.id = cards.current.card if device is None else device

    def __enter__(self):
        self._previous = cards.current.card
        if self.id != self._previous:
            runtime.setDevice(self.id)
        return self

    def __exit__(self, *args):
        cards.current.card = self._previous
        cards.contexts.add(self._previous)

    def synchronize(self):
        record_synchronisation()


def get_current_stream():
    return SimpleNamespace(ptr=0, synchronize=record_synchronisation)
