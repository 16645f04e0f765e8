"""The memory of one GPU, through CuPy's pool. Call with that GPU current."""

import cupy

from tnsp_gpu.backend.errors import OutOfMemoryError
from tnsp_gpu.units import format_bytes

_DEFAULT_SHARE = 0.9  # the rest is for what the libraries allocate outside the pool
_EXHAUSTED_STATUSES = ("ALLOC_FAILED", "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY")


class CardMemory:
    def __init__(self) -> None:
        self._pool = cupy.get_default_memory_pool()
        self.peak = 0
        if self.limit is None:  # one that the user gave CuPy stands
            self.limit = max(int(_DEFAULT_SHARE * self._free()), 1) + self.used()

    @property
    def limit(self) -> int | None:
        return int(self._pool.get_limit()) or None

    @limit.setter
    def limit(self, count: int | None) -> None:
        if count is not None and count < 1:
            raise ValueError(f"a memory limit is a positive number of bytes, not {count}")
        self._pool.set_limit(size=count or 0)
        if count is not None and self._pool.total_bytes() > count:
            self._pool.free_all_blocks()  # cached blocks would be handed out past the limit

    def used(self) -> int:
        return int(self._pool.used_bytes())

    def available(self) -> int:
        free, limit = self._free(), self.limit
        return free if limit is None else max(min(free, limit - self.used()), 0)

    def record_peak(self) -> None:
        """The pool keeps what it frees, so its size after a call covers the call's temporaries."""
        self.peak = max(self.peak, self._pool.total_bytes())

    def exhausted(self, device: str, cause: Exception) -> OutOfMemoryError:
        self._pool.free_all_blocks()  # so that a library which allocates for itself can retry
        limit = "no limit" if self.limit is None else f"a limit of {format_bytes(self.limit)}"
        return OutOfMemoryError(
            f"{device} is out of memory, with {format_bytes(self.used())} in use, "
            f"{limit} and {format_bytes(self._free())} free on the GPU ({cause}). "
            "Lower the bond dimension, use single precision, or allow more memory"
        )

    def _free(self) -> int:
        return int(cupy.cuda.runtime.memGetInfo()[0] + self._pool.free_bytes())


def is_exhaustion(error: Exception) -> bool:
    """The pool raises MemoryError, but the libraries report a status."""
    return isinstance(error, MemoryError) or any(s in str(error) for s in _EXHAUSTED_STATUSES)
