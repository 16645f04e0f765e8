"""Reading TNSPackage's text format. Every count that a file states is checked against the rest."""

import re
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend import DType
from tnsp_gpu.classic.layout import Layout, Piece, shape_of, with_names
from tnsp_gpu.classic.textfile.lines import Lines, lines_of
from tnsp_gpu.classic.textfile.record import TYPE_NAMES, Record
from tnsp_gpu.classic.textfile.values import integer, parsed, text
from tnsp_gpu.tensor.dtypes import real_dtype

_MOST_LEGS = 64  # NumPy's limit
_TYPES = {spelling: np.dtype(name) for name, spelling in TYPE_NAMES.items()}
_MODE = r"(static|dynamic)\s+class\b.*"
_NO_DATA = r"there\s+is\s+no\s+data.*"
_DATA = r"the\s+data\s+of\b.*"
_SHAPE = r"\*+\s*dimension\s+data\s*\*+"
_END = r"\*+\s*end\s*\*+"
_AFTER_VALUES = re.compile(f"{_DATA}|{_SHAPE}", re.IGNORECASE)
_AFTER_NAMES = re.compile(_END, re.IGNORECASE)
_AFTER_INTEGERS = re.compile(r"[^\d+-]")


def read_records(path: Path) -> list[Record]:
    with lines_of(path) as lines:
        records = [read_record(lines)]
        while lines.peek():
            records.append(read_record(lines))
    return records


def read_record(lines: Lines) -> Record:
    """The next tensor. No line after its last is consumed."""
    origin = "(only the output of write and writeinfo is readable, not of print or writedata)"
    lines.expect("=+", f"the row of = that starts a tensor {origin}")
    lines.expect(r"readable\b.*", f"'readable data' {origin}")
    has_title = not re.fullmatch(f"{_MODE}|{_NO_DATA}", lines.peek(), re.IGNORECASE)
    title = lines.take("the title") if has_title else "-"
    mode = lines.expect(f"{_MODE}|{_NO_DATA}", "'Static class Tensor' or 'Dynamic class Tensor'")
    if not mode[1]:
        lines.expect("end", "'END'")
        return Record(None, (), title)

    spelling = lines.take("the data type")
    dtype = _TYPES.get("".join(spelling.lower().split()))
    if dtype is None:
        raise lines.unexpected(spelling, f"one of the types {', '.join(_TYPES)}")
    rank = _count(lines, r"the\s+rank\b\D*?", "the rank", _MOST_LEGS)
    rank_line = lines.number
    count = _count(lines, r"the\s+number\b\D*?", "the number of values")
    count_line = lines.number
    values = _values(lines, count, dtype)

    lines.expect(_SHAPE, "'*** Dimension Data ***'")
    layout = _layout(lines)
    shape = shape_of(layout)
    if len(shape) != rank:
        raise lines.error(f"the rank is {rank}, but the shape below is {shape}", rank_line)
    if prod(shape) != count:
        raise lines.error(f"{count} values do not fill the shape below, {shape}", count_line)
    layout = _named(lines, layout)
    for _ in range(2):
        lines.expect(_END, "'***END***'")
    return Record(values.reshape(shape, order="F"), layout, title, mode[1].lower() == "static")


def _count(lines: Lines, caption: str, what: str, most: int | None = None) -> int:
    """The number after a caption, on the same line or the next."""
    word = lines.expect(rf"{caption}(?:\s+([+-]?\d\S*))?", f"the caption of {what}")[1]
    word = word or lines.take(what)
    if not re.fullmatch(r"\+?[0-9]{1,18}", word) or not 1 <= int(word) <= (most or int(word)):
        raise lines.unexpected(word, f"{what}, from 1 {f'to {most}' if most else 'up'}")
    return int(word)


def _values(lines: Lines, count: int, dtype: DType) -> NDArray[Any]:
    def block(what: str, kind: DType) -> NDArray[Any]:
        lines.expect(_DATA, f"the caption of the {what}")
        return parsed(lines.words(count, what, _AFTER_VALUES), kind, lines)

    if dtype.kind != "c":
        return block("values", dtype)
    values = block("real parts", real_dtype(dtype)).astype(dtype)
    values.imag = block("imaginary parts", real_dtype(dtype))
    return values


def _integers(lines: Lines, count: int, what: str, least: int) -> list[int]:
    numbers = []
    for batch in lines.words(count, what, _AFTER_INTEGERS):
        numbers += [integer(word, lines) for word in batch]
        if min(numbers, default=least) < least:
            raise lines.error(f"{what} are at least {least}, not {min(numbers)}")
    return numbers


def _layout(lines: Lines) -> Layout:
    flag = lines.expect(r"sample_flag\s+\.?([TF])[a-z.]*", "'sample_flag' and T or F")[1]
    count = _count(lines, "leng", "the number of legs", _MOST_LEGS)
    pieces = [Piece(None, size) for size in _integers(lines, count, "leg sizes", 1)]
    if flag.upper() == "T":
        return tuple((piece,) for piece in pieces)

    rank = _count(lines, "dimsize", "the number of visible legs", count)
    if _count(lines, "boundarysize", "the number of boundaries") != rank + 1:
        raise lines.error(f"{rank} visible legs have {rank + 1} boundaries")
    lines.expect("boundary", "'boundary'")
    start = lines.number + 1
    edges = _integers(lines, rank + 1, "boundaries", 0)
    if edges != sorted(set(edges)) or (edges[0], edges[-1]) != (0, count):
        raise lines.error(f"the boundaries must rise from 0 to {count}, not as {edges}", start)
    layout = tuple(tuple(pieces[first:stop]) for first, stop in pairwise(edges))
    lines.expect("dimension", "'Dimension'")
    start = lines.number + 1
    visible = tuple(_integers(lines, rank, "visible sizes", 1))
    if visible != shape_of(layout):
        raise lines.error(f"the fused legs have the shape {shape_of(layout)}, not {visible}", start)
    return layout


def _named(lines: Lines, layout: Layout) -> Layout:
    flag = lines.expect(r"nameflag\s+([012])", "'nameflag' and 0 or 1")[1]
    if flag == "2":
        raise lines.error("the legs have integer names, which the original cannot read back either")
    if flag == "0":
        return layout
    lines.expect(r"index\s+name\b.*", "'index Name are'")
    batches = lines.words(sum(map(len, layout)), "names", _AFTER_NAMES)
    return with_names(layout, [text(word, lines) for batch in batches for word in batch])
