"""The pool of the current card."""

from standin.cards import OutOfMemoryError, current, pools

__all__ = ["MemoryPool", "OutOfMemoryError"]


class MemoryPool:
    def used_bytes(self):
        return pools[current.card].used

    def total_bytes(self):
        return pools[current.card].held

    def free_bytes(self):
        return self.total_bytes() - self.used_bytes()

    def free_all_blocks(self):
        pools[current.card].held = self.used_bytes()

    def get_limit(self):
        return pools[current.card].limit

    def set_limit(self, size=None):
        pools[current.card].limit = size or 0
