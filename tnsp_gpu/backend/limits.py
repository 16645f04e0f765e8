"""Limits on memory that hold inside a block, also while blocks of several threads overlap."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from tnsp_gpu.backend.cpu.backend import own_memory_limit
from tnsp_gpu.backend.devices import HOST
from tnsp_gpu.backend.protocol import Backend

_lock = threading.Lock()
_on_cards: dict[str, tuple[int | None, list[int]]] = {}
"""For each GPU with a block in progress: its limit before the first, and those of the blocks."""


def limit_memory(backend: Backend, count: int) -> AbstractContextManager[None]:
    """On the host each thread has its own. A GPU has one pool, which takes the smallest."""
    return own_memory_limit(count) if backend is HOST else _card_limit(backend, count)


@contextmanager
def _card_limit(backend: Backend, count: int) -> Iterator[None]:
    with _lock:
        before, counts = _on_cards.get(backend.device, (backend.memory_limit, []))
        backend.memory_limit = min([count, *counts])
        counts.append(count)
        _on_cards[backend.device] = before, counts
    try:
        yield
    finally:
        with _lock:
            counts.remove(count)
            backend.memory_limit = min(counts, default=before)
            if not counts:
                del _on_cards[backend.device]
