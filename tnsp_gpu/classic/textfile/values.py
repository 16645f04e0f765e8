"""Values as Fortran's list-directed input and output spell them."""

import re
from array import array
from collections.abc import Iterable, Iterator
from math import isfinite, isnan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend import DType
from tnsp_gpu.classic.textfile.lines import Lines
from tnsp_gpu.classic.textfile.record import INTEGERS, LONGEST_STRING, type_name

# An exponent of three digits may have pushed out its letter, as in 0.1+100.
_REAL = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[EDQ]([+-]?\d+)|([+-]\d+))?", re.I | re.A)
_NOT_FINITE = re.compile(r"[+-]?(inf|infinity|nan)", re.I | re.A)
_INTEGER = re.compile(r"[+-]?\d{1,18}", re.A)
_LOGICALS = {"t": 1, "true": 1, "f": 0, "false": 0}
# Blanks, commas, semicolons and slashes end a value. A leading quote or `3*` has a meaning.
_PLAIN_WORD = re.compile(r"""(?!['"]|\d+\*)[^\s,;/]+""")
_BATCH = 1 << 14


def parsed(batches: Iterable[list[str]], dtype: DType, lines: Lines) -> NDArray[Any]:
    """A vector of any type but complex. It grows with the words that are really there."""
    if dtype.kind == "U":
        return np.array([_string(word, lines) for batch in batches for word in batch], dtype)
    values: array[Any] = array("b" if dtype.kind == "b" else dtype.char)
    for batch in batches:
        if dtype.kind == "f":
            values.extend(_reals(batch, dtype, lines))
        else:
            values.extend(
                map(_logical if dtype.kind == "b" else integer, batch, [lines] * len(batch))
            )
    return np.frombuffer(values, dtype)


def text(word: str, lines: Lines) -> str:
    if "\ufffd" in word or "\0" in word:
        raise lines.error(f"{word[:60]!r} is not UTF-8 text; save the file in that encoding")
    return word


def _string(word: str, lines: Lines) -> str:
    if len(word) > LONGEST_STRING:  # an array gives every string the room of the longest
        raise lines.unexpected(word, f"a string of at most {LONGEST_STRING} characters")
    return text(word, lines)


def integer(word: str, lines: Lines) -> int:
    if not _INTEGER.fullmatch(word) or not -(2**31) <= int(word) < 2**31:
        raise lines.unexpected(word, "an integer of 32 bits")
    return int(word)


def _logical(word: str, lines: Lines) -> int:
    value = _LOGICALS.get(word.strip(".").lower())
    if value is None:
        raise lines.unexpected(word, "T or F")
    return value


def _reals(words: list[str], dtype: DType, lines: Lines) -> list[float]:
    # From half a unit above the largest float32, rounding gives infinity.
    limit = 2.0**128 - 2.0**103 if dtype.itemsize == 4 else float("inf")
    joined = " ".join(words)
    if joined.isascii() and "_" not in joined:  # Python's float takes more than Fortran's
        try:
            values = list(map(float, joined.replace("D", "E").split()))
            if sum(map(abs, values)) < limit:
                return values
        except ValueError:
            pass
    return [_real(word, limit, dtype, lines) for word in words]


def _real(word: str, limit: float, dtype: DType, lines: Lines) -> float:
    if _NOT_FINITE.fullmatch(word):
        return float(word)
    match = _REAL.fullmatch(word)
    if not match:
        raise lines.unexpected(word, "a number such as 1.25 or -3.0D-2")
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    if abs(value) >= limit:
        raise lines.unexpected(word, f"a number within the range of {type_name(dtype)}")
    return value


def require_word(word: str, what: str, longest: int) -> None:
    """Refuse text that the original would cut, or read back as something else."""
    if not (_PLAIN_WORD.fullmatch(word) and word.isprintable()) or len(word.encode()) > longest:
        raise ValueError(
            f"TNSPackage could not read {what} back: it takes 1 to {longest} characters without "
            "blanks, commas, semicolons or slashes, and not starting with a quote or like 2*"
        )


def spelled(values: NDArray[Any]) -> Iterator[str]:
    """One line of values that are not complex, in column-major order, as gfortran writes it."""
    vector, kind = values.ravel("F"), values.dtype.kind
    if kind == "i" and not INTEGERS.min <= vector.min() <= vector.max() <= INTEGERS.max:
        raise ValueError(
            f"TNSPackage's integers have 32 bits, and these reach from {vector.min()} to "
            f"{vector.max()}"
        )
    if kind == "U":
        yield " "
    for start in range(0, vector.size, _BATCH):
        batch = vector[start : start + _BATCH].tolist()
        if kind == "f":
            digits, width, exponent = (9, 17, 2) if values.itemsize == 4 else (17, 26, 3)
            yield "".join([_spelled_real(x, digits, exponent).rjust(width) for x in batch])
        elif kind == "U":
            for word in batch:
                require_word(word, f"the string {word!r}", LONGEST_STRING)
            yield " ".join(batch) + " "
        else:
            yield "".join([f"{x:12}" if kind == "i" else " T" if x else " F" for x in batch])
    yield "\n"


def _spelled_real(value: float, digits: int, exponent_digits: int) -> str:
    if not value or 0.1 <= abs(value) < 10**digits:
        return f"{value:#.{digits}g}" + " " * (exponent_digits + 2)
    if not isfinite(value):
        return "NaN" if isnan(value) else "Infinity" if value > 0 else "-Infinity"
    mantissa, exponent = f"{value:.{digits - 1}E}".split("E")
    return f"{mantissa}E{int(exponent):+0{exponent_digits + 1}}"
