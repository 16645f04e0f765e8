"""Counts, energies, and amounts of memory and time, as people write them."""

import re
from numbers import Integral

_PREFIXES = "KMGTPE"
_AMOUNT = re.compile(rf"((?:\d+\.?\d*|\.\d+)(?:E\+?\d+)?)\s*(?:([{_PREFIXES}])(I)?)?B?")
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hour", "hours"), 3600),
}


def require_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")


def parse_seconds(duration: float | str) -> float:
    """Seconds from a number, or from text such as "90s", "10 min" or "2h"."""
    seconds = 0.0 if isinstance(duration, str) else duration
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*([a-z]*)", str(duration).strip().lower())
    if isinstance(duration, str) and match:
        seconds = float(match[1]) * _SECONDS.get(match[2], 0)
    if not 0 < seconds < float("inf"):
        raise ValueError(f'{duration!r} is no length of time; write it like 30, "10m" or "2h"')
    return seconds


def parse_bytes(amount: int | float | str) -> int:
    """Bytes from a number, or from text such as "8GB", "8G" (powers of 1000) or "8GiB" (1024)."""
    count = amount
    if isinstance(amount, str) and (match := _AMOUNT.fullmatch(amount.strip().upper())):
        number, prefix, binary = match.groups()
        power = _PREFIXES.index(prefix) + 1 if prefix else 0
        count = float(number) * (1024 if binary else 1000) ** power
    if isinstance(count, str | bool) or not 1 <= count < float("inf"):
        raise ValueError(f"{amount!r} is no amount of memory; write it like 500MB, 8GB or 1.5GiB")
    return round(count)


def format_bytes(count: int) -> str:
    """Three significant digits, in powers of 1000."""
    for power, prefix in enumerate(("", *_PREFIXES)):
        if count < 999.5 * 1000**power:
            return f"{count / 1000**power:.3g} {prefix.replace('K', 'k')}B"
    return f"over 10^{int((count.bit_length() - 1) * 0.30103)} B"


def format_energy(energy: float) -> str:
    """With eight decimals, or with nine digits where the units make those too few or too many."""
    return f"{energy:.8f}" if energy == 0 or 1e-2 <= abs(energy) < 1e7 else f"{energy:.8e}"
