"""The tables of a job: those that the schema allows, and where a file gave each key."""

import re
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from msgspec import inspect

from tnsp_gpu.job.input.schema import Job
from tnsp_gpu.spelling import folded


class Tables(dict[str, Any]):
    """A job as it was read. A place in it is written like `step[1].chi`."""

    def __init__(self, source: str) -> None:
        self._origins = {"": source}

    def note(self, place: str, origin: str) -> None:
        self._origins[folded(place)] = origin

    def forget(self, place: str) -> None:
        """Drop the origins of all that lies inside `place`."""
        inside = (f"{folded(place)}.", f"{folded(place)}[")
        self._origins = {p: o for p, o in self._origins.items() if not p.startswith(inside)}

    def origin(self, place: str) -> str:
        """The line or option that gave `place`, or else the nearest table around it."""
        place = folded(place)
        while place not in self._origins:
            place = re.sub(r"[.\[]?[^.\[]*\Z", "", place, count=1)
        return self._origins[place]


class KnownTable(NamedTuple):
    path: str
    """As in its header, such as `model.term`."""
    kind: inspect.StructType
    repeats: bool


@cache
def known_tables() -> list[KnownTable]:
    return list(_tables_within(inspect.type_info(Job), "", False))


def joined(place: str, key: str) -> str:
    return f"{place}.{key}" if place else key


def _tables_within(kind: inspect.Type, path: str, repeats: bool) -> Iterator[KnownTable]:
    if isinstance(kind, inspect.StructType):
        if path:
            yield KnownTable(path, kind, repeats)
        for field in kind.fields:
            yield from _tables_within(field.type, joined(path, field.name), False)
    elif isinstance(kind, inspect.ListType):
        yield from _tables_within(kind.item_type, path, True)
    elif isinstance(kind, inspect.UnionType):
        for option in kind.types:
            yield from _tables_within(option, path, repeats)
