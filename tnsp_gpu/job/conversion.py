"""From plain tables to a typed `Job`: lenient in spelling, strict in meaning.

Letter case is ignored, `4.0` and `"4"` are 4, and one value may stand for a list of one. Anything
unknown is refused, with its place and the nearest valid word.
"""

import math
import os
import re
from collections.abc import Mapping, Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from msgspec import inspect

from tnsp_gpu.job.schema import Job, JobError
from tnsp_gpu.spelling import find, suggestion


def to_job(tables: object) -> Job:
    job: Job = _converted(tables, inspect.type_info(Job), "")
    return job


def _converted(value: object, expected: inspect.Type, place: str) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    options = expected.types if isinstance(expected, inspect.UnionType) else (expected,)
    if value is None and any(isinstance(option, inspect.NoneType) for option in options):
        return None
    options = tuple(option for option in options if not isinstance(option, inspect.NoneType))
    if tables := [option for option in options if isinstance(option, inspect.StructType)]:
        return _table(value, tables, place)
    lists = [option for option in options if isinstance(option, inspect.ListType)]
    if lists and (isinstance(value, list | tuple) or len(options) == 1):
        return _list(value, lists[0].item_type, place)
    scalars = [option for option in options if option not in lists]
    if len(scalars) > 1 and isinstance(value, str | complex):  # a coefficient
        return str(value)
    return _scalar(value, scalars[0], place)


def _table(value: object, options: Sequence[inspect.StructType], place: str) -> Any:
    title = place or "the job"
    if not isinstance(value, Mapping):
        raise JobError(f"{title} must be a table of keys and values, not {_shown(value)}")
    given = dict(value)
    table = options[0]
    if table.tag_field is not None:
        by_tag = {str(option.tag): option for option in options}
        key = find(table.tag_field, map(str, given))
        if key is None:
            raise JobError(f"{title} needs the key {table.tag_field!r}: one of {', '.join(by_tag)}")
        table = by_tag[_word(given.pop(key), list(by_tag), _joined(place, table.tag_field))]
        title += f" ({table.tag})"

    fields = {field.name: field for field in table.fields}
    values = {}
    for key, item in given.items():
        name = find(key, fields)
        if name is None:
            raise JobError(
                f"unknown key {key!r} in {title}{_home(key, table)}{suggestion(key, fields)}"
            )
        if name in values:
            raise JobError(f"{title} gives the key {name!r} twice, in different spellings")
        values[name] = _converted(item, fields[name].type, _joined(place, name))
    if missing := [name for name, field in fields.items() if field.required and name not in values]:
        raise JobError(f"{title} needs the {'key' if place else 'table'} {missing[0]!r}")
    return table.cls(**values)


def _list(value: object, item: inspect.Type, place: str) -> list[Any]:
    if isinstance(value, str) and isinstance(item, inspect.IntType):
        value = re.split("[xX×]", value)  # "4x4"
    elif isinstance(value, str):
        value = value.split()  # "Sx Sx"
    items = value if isinstance(value, list | tuple) else [value]
    if not items:
        raise JobError(f"{place} is an empty list")
    return [_converted(entry, item, f"{place}[{number}]") for number, entry in enumerate(items)]


def _scalar(value: object, expected: inspect.Type, place: str) -> Any:
    if isinstance(expected, inspect.LiteralType):
        if isinstance(expected.values[0], str):
            return _word(value, list(map(str, expected.values)), place)
        number = _number(value, place)
        if number not in expected.values:
            raise JobError(f"{place} is {' or '.join(map(str, expected.values))}, not {number}")
        return int(number)
    if isinstance(expected, inspect.IntType | inspect.FloatType):
        return _bounded(_number(value, place), expected, place)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if not isinstance(value, str):
        raise JobError(f"{place} must be text in quotes, not {_shown(value)}")
    return value


def _word(value: object, options: list[str], place: str) -> str:
    word = find(value, options)
    if word is None:
        raise JobError(f"unknown value {_shown(value)} for {place}{suggestion(value, options)}")
    return word


def _number(value: object, place: str) -> int | float:
    try:
        if isinstance(value, str):
            top, slash, bottom = value.lower().replace("d", "e").partition("/")  # 1d-3, 1/2
            number = float(top) / (float(bottom) if slash else 1)
        elif isinstance(value, Real) and not isinstance(value, bool):
            number = value if isinstance(value, int) else float(value)
        else:
            raise ValueError
        if math.isfinite(number):
            return number
    except (ValueError, ArithmeticError):
        pass
    raise JobError(f"{place} must be a finite number, not {_shown(value)}")


def _bounded(
    number: int | float, expected: inspect.IntType | inspect.FloatType, place: str
) -> int | float:
    whole = isinstance(expected, inspect.IntType)
    if whole and number != int(number):
        raise JobError(f"{place} must be a whole number, not {number}")
    if expected.gt is not None and number <= expected.gt:
        raise JobError(f"{place} must be above {expected.gt}, not {number}")
    if expected.ge is not None and number < expected.ge:
        raise JobError(f"{place} must be at least {expected.ge}, not {number}")
    if expected.le is not None and number > expected.le:
        raise JobError(f"{place} must be at most {expected.le:,}, not {number}")
    return int(number) if whole else float(number)


def _home(key: object, wrong: inspect.StructType) -> str:
    """Where a key belongs, if it is valid elsewhere."""
    homes = [
        title
        for title, table in _tables().items()
        if table.cls is not wrong.cls and find(key, (field.name for field in table.fields))
    ]
    return f" (it belongs in {' or '.join(homes)})" if homes else ""


@cache
def _tables() -> dict[str, inspect.StructType]:
    found = {}

    def visit(kind: inspect.Type, place: str) -> None:
        if isinstance(kind, inspect.StructType):
            if place:
                found[f"{place} {kind.tag}" if kind.tag else place] = kind
            for field in kind.fields:
                visit(field.type, _joined(place, field.name))
        elif isinstance(kind, inspect.ListType):
            visit(kind.item_type, place)
        elif isinstance(kind, inspect.UnionType):
            for option in kind.types:
                visit(option, place)

    visit(inspect.type_info(Job), "")
    return found


def _joined(place: str, key: str) -> str:
    return f"{place}.{key}" if place else key


def _shown(value: object) -> str:
    import reprlib

    return reprlib.repr(value)
