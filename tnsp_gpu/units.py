"""Amounts of memory as people write them."""

import re

_PREFIXES = "KMGTPE"
_AMOUNT = re.compile(rf"((?:\d+\.?\d*|\.\d+)(?:E\+?\d+)?)\s*(?:([{_PREFIXES}])(I)?)?B?")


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
