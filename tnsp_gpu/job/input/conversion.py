"""From plain tables to a typed `Job`: lenient in spelling, strict in meaning.

The schema's types say what each value may be. Letter case is ignored, `4.0` and `"4"` are 4, and
one value may stand for a list of one. Anything unknown, ambiguous or beyond a limit is refused,
with its place and the nearest valid word.
"""

import math
import os
import re
import reprlib
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from msgspec import inspect

from tnsp_gpu.job.input.limits import MAX_ENTRIES, MAX_SITES, MAX_VALUES
from tnsp_gpu.job.input.schema import Job, JobError
from tnsp_gpu.job.input.tables import Tables, joined, known_tables
from tnsp_gpu.physics.cells import CELLS
from tnsp_gpu.spelling import INVISIBLE, MINUS_SIGNS, find, folded, suggestion

# A comma or space that may set off thousands or decimals.
_WITHIN_A_NUMBER: dict[type, str] = {
    inspect.IntType: r"\d[, ]\d{3}(?!\d)",
    inspect.FloatType: r"(?<![\w.-])-?\d+,\d",
}
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class _Mistake(Exception):
    def __init__(self, place: str, message: str) -> None:
        super().__init__(message)
        self.place = place


class _OtherType(_Mistake):
    """The value is not of this type, though it may be of another that its key allows."""


def to_job(tables: object) -> Job:
    try:
        job: Job = _converted(tables, inspect.type_info(Job), "")
        _require_site_limit(job)
    except _Mistake as mistake:
        origin = f"{tables.origin(mistake.place)}: " if isinstance(tables, Tables) else ""
        raise JobError(f"{origin}{mistake}") from None
    return job


def _converted(value: object, expected: inspect.Type, place: str) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        _require_entry_limit(value.size, place)
        value = value.tolist()
    options = expected.types if isinstance(expected, inspect.UnionType) else (expected,)
    if value is None and any(isinstance(option, inspect.NoneType) for option in options):
        return None
    options = tuple(option for option in options if not isinstance(option, inspect.NoneType))
    if tables := [option for option in options if isinstance(option, inspect.StructType)]:
        return _table(value, tables, place)

    lists = [option for option in options if isinstance(option, inspect.ListType)]
    scalars = [option for option in options if not isinstance(option, inspect.ListType)]
    is_list = isinstance(value, list | tuple | range)
    items: Sequence[object] = value if isinstance(value, list | tuple | range) else [value]
    if lists and isinstance(value, str):
        items = _split(value, lists[0].item_type, is_product=not scalars)
    _require_entry_limit(len(items[: MAX_ENTRIES + 1]), place)
    if not lists or (scalars and not is_list and len(items) == 1):
        return _any_scalar(items[0] if len(items) == 1 else value, scalars, place)
    if not items:
        raise _Mistake(place, f"{place} is an empty list")
    return [_converted(item, lists[0].item_type, f"{place}[{n}]") for n, item in enumerate(items)]


def _table(value: object, options: Sequence[inspect.StructType], place: str) -> Any:
    title = place or "the job"
    if not isinstance(value, Mapping):
        raise _Mistake(place, f"{title} must be a table of keys and values, not {_shown(value)}")
    _require_entry_limit(len(value), title)
    table = options[0]
    if table.tag_field is not None:
        table = _tagged(value, options, place)
        title += f" ({table.tag})"

    fields = {field.name: field for field in table.fields}
    values, seen = {}, set()
    for key, item in value.items():
        name = find(key, [*fields, *filter(None, [table.tag_field])])
        if name is None:
            message = f"unknown key {_shown(key)} in {title}{_home(key, table)}"
            raise _Mistake(joined(place, str(key)), message + suggestion(key, fields))
        if name in seen:
            message = f"{title} gives the key {name!r} twice, in different spellings"
            raise _Mistake(joined(place, name), message)
        seen.add(name)
        if name in fields:
            values[name] = _converted(item, fields[name].type, joined(place, name))
    if missing := [name for name, field in fields.items() if field.required and name not in values]:
        raise _Mistake(place, f"{title} needs the {'key' if place else 'table'} {missing[0]!r}")
    return table.cls(**values)


def _tagged(
    value: Mapping[Any, Any], options: Sequence[inspect.StructType], place: str
) -> inspect.StructType:
    """The table that the value's `name` or `method` picks."""
    name, by_tag = str(options[0].tag_field), {str(option.tag): option for option in options}
    key = find(name, map(str, value))
    if key is None:
        raise _Mistake(place, f"{place} needs the key {name!r}: one of {', '.join(by_tag)}")
    return by_tag[_word(value[key], list(by_tag), joined(place, name))]


def _split(text: str, item: inspect.Type, is_product: bool) -> list[str]:
    """The entries of "4x4", "0.1, 0.01" or "Sx Sx". The comma of "0,1" or "1,000" parts nothing."""
    text = text.strip().strip("[]()").strip()
    one_number = _WITHIN_A_NUMBER.get(type(item))
    if isinstance(item, inspect.StructType) or (one_number and re.search(one_number, text)):
        return [text]
    signs = "xX×*" if is_product and isinstance(item, inspect.IntType) else "*" * is_product
    return re.sub(f"[,;{signs}]", " ", text).split(maxsplit=MAX_ENTRIES) or [text]


def _any_scalar(value: object, options: Sequence[inspect.Type], place: str) -> Any:
    """Text comes last, since it would take what is a number or a known word."""
    if isinstance(value, complex) and len(options) > 1:
        value = str(value)
    refusals = []
    for option in sorted(options, key=lambda option: isinstance(option, inspect.StrType)):
        try:
            return _scalar(value, option, place)
        except _OtherType as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _scalar(value: object, expected: inspect.Type, place: str) -> Any:
    if isinstance(expected, inspect.LiteralType):
        if isinstance(expected.values[0], str):
            return _word(value, list(map(str, expected.values)), place)
        number = _number(value, place)
        if number not in expected.values:
            choices = " or ".join(map(str, expected.values))
            raise _OtherType(place, f"{place} is {choices}, not {number}")
        return int(number)
    if isinstance(expected, inspect.IntType | inspect.FloatType):
        return _bounded(_number(value, place), expected, place)
    if isinstance(expected, inspect.BoolType):
        if not isinstance(value, bool | str) or folded(str(value)) not in _TRUTHS:
            raise _OtherType(place, f"{place} is true or false, not {_shown(value)}")
        return _TRUTHS[folded(str(value))]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if not isinstance(value, str):
        raise _OtherType(place, f"{place} must be text in quotes, not {_shown(value)}")
    return value.strip()


def _word(value: object, options: list[str], place: str) -> str:
    word = find(value, options)
    if word is None:
        nearest = suggestion(value if isinstance(value, str) else "", options)
        raise _OtherType(place, f"unknown value {_shown(value)} for {place}{nearest}")
    return word


def _number(value: object, place: str) -> int | float:
    try:
        if isinstance(value, str):
            number = _parsed_number(value)
        elif isinstance(value, Real) and not isinstance(value, bool):
            number = value if isinstance(value, int) else float(value)
        else:
            raise ValueError
        if math.isfinite(number):
            return number
    except (ValueError, ArithmeticError):
        pass
    message = f"{place} must be a finite number, not {_shown(value)}"
    if isinstance(value, str) and re.search(r"\d[, ]\d", value):
        message += "; write decimals with a point, thousands with no separator, and a list in [ ]"
    raise _OtherType(place, message)


def _parsed_number(text: str) -> int | float:
    text = MINUS_SIGNS.sub("-", INVISIBLE.sub("", text)).strip().lower()
    if text.isdecimal():
        return int(text)  # a long seed would lose digits as a float
    top, slash, bottom = text.replace("d", "e").partition("/")  # 1d-3, 1/2
    return float(top) / (float(bottom) if slash else 1)


def _bounded(
    number: int | float, expected: inspect.IntType | inspect.FloatType, place: str
) -> int | float:
    whole = isinstance(expected, inspect.IntType)
    limit = MAX_VALUES.get(re.sub(r".*\.|\[\d+\]", "", place), expected.le)
    if whole and number != int(number):
        demand = "a whole number"
    elif expected.gt is not None and number <= expected.gt:
        demand = f"above {expected.gt}"
    elif expected.ge is not None and number < expected.ge:
        demand = f"at least {expected.ge}"
    elif expected.lt is not None and number >= expected.lt:
        demand = f"below {expected.lt}"
    elif limit is not None and number > limit:
        demand = f"at most the limit of {limit:,}"
    elif expected.le is not None and number > expected.le:
        demand = f"at most {expected.le:,}"
    else:
        return int(number) if whole else float(number)
    raise _Mistake(place, f"{place} must be {demand}, not {_shown(number)}")


def _require_entry_limit(count: int, place: str) -> None:
    if count > MAX_ENTRIES:
        raise _Mistake(place, f"{place} has more than the limit of {MAX_ENTRIES:,} entries")


def _require_site_limit(job: Job) -> None:
    size = job.lattice.size
    if math.prod(size) * len(CELLS[job.lattice.kind].legs) > MAX_SITES:
        message = f"lattice.size = {_shown(size)} has more than the limit of {MAX_SITES:,} sites"
        raise _Mistake("lattice.size", message)


def _home(key: object, wrong: inspect.StructType) -> str:
    """Where a key belongs, if it is valid elsewhere."""
    homes = [
        f"{path} {table.tag}" if table.tag else path
        for path, table, _ in known_tables()
        if table.cls is not wrong.cls and find(key, (field.name for field in table.fields))
    ]
    return f" (it belongs in {' or '.join(homes)})" if homes else ""


def _shown(value: object) -> str:
    try:
        return reprlib.repr(value)
    except ValueError:  # Python refuses to print thousands of digits
        return "a number of that length"
