"""Telling the user which path is taken, once."""

import logging
from collections import Counter

logger = logging.getLogger("tnsp_gpu")


class Notices:
    """The fall-backs of one GPU. The first of each kind is logged, and all are counted."""

    def __init__(self, device: str) -> None:
        self._device = device
        self.counts: Counter[str] = Counter()

    def fell_back(self, kind: str, detail: str) -> None:
        self.counts[kind] += 1
        if self.counts[kind] == 1:
            logger.warning("%s: %s: %s", self._device, kind, detail)

    def summary(self) -> str:
        return "; ".join(f"{kind} ({count}x)" for kind, count in self.counts.items()) or "none"


def brief(error: BaseException) -> str:
    """An error in one line. A compiler's can fill pages."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
