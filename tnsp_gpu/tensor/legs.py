"""Naming legs, finding them, and describing them in messages."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from operator import index
from typing import Any, NamedTuple, TypeAlias

Leg: TypeAlias = str | int
"""A leg's name or its position."""
Legs: TypeAlias = Leg | Iterable[Leg]
"""One leg or several. An owner, such as "A", stands for all legs named "A.*"."""
Names: TypeAlias = tuple[str | None, ...]
Shape: TypeAlias = tuple[int, ...]


class LegError(ValueError):
    """A leg is missing, repeated, or of the wrong size."""


class Part(NamedTuple):
    """One of the legs inside a fused leg. It has `parts` if it was fused itself."""

    name: str | None
    size: int
    parts: tuple["Part", ...]


class FirstFastest(tuple[Part, ...]):
    """The parts of a leg that was fused in column-major order."""

    __slots__ = ()


Fusions: TypeAlias = Mapping[str, tuple[Part, ...]]
"""The parts of each fused leg, by the fused leg's name."""


def describe(names: Names, shape: Shape) -> str:
    """For instance `(left=4, right=4, #2=2)`, where the third leg has no name."""
    return "(" + ", ".join(describe_leg(names, shape, axis) for axis in range(len(names))) + ")"


def describe_leg(names: Names, shape: Shape, axis: int) -> str:
    return f"{names[axis] or f'#{axis}'}={shape[axis]}"


def check_names(names: Names, shape: Shape) -> None:
    if len(names) != len(shape):
        raise LegError(f"{len(names)} names {names} were given for the legs of shape {shape}")
    seen: set[str] = set()
    for name in names:
        if name is None:
            continue
        if not isinstance(name, str):
            raise TypeError(f"a leg's name is a string or None, not {name!r}")
        if not name:
            raise LegError(f"an empty name in {names}; use None for an unnamed leg")
        if name in seen:
            raise LegError(f"two legs would be named {name!r} in {describe(names, shape)}")
        seen.add(name)


def as_names(names: str | Iterable[str | None]) -> Names:
    return (names,) if isinstance(names, str) else tuple(names)


def as_legs(legs: Legs) -> tuple[Leg, ...]:
    if isinstance(legs, str):
        return (legs,)
    try:
        return tuple(legs)  # type: ignore[arg-type]
    except TypeError:
        return (legs,)  # type: ignore[return-value]


def find_axis(names: Names, shape: Shape, leg: Leg) -> int:
    if isinstance(leg, str):
        try:
            return names.index(leg)
        except ValueError:
            raise LegError(f"no leg {leg!r} in {describe(names, shape)}") from None
    if isinstance(leg, bool) or not hasattr(leg, "__index__"):
        raise TypeError(f"a leg is given by name or by position, not as {leg!r}")
    if not -len(names) <= leg < len(names):
        raise LegError(f"no leg at position {leg} in {describe(names, shape)}")
    return index(leg) % len(names)


def find_axes(names: Names, shape: Shape, legs: Legs) -> tuple[int, ...]:
    """The distinct axes of `legs`, with each owner expanded in the tensor's order."""
    axes: list[int] = []
    for leg in as_legs(legs):
        if isinstance(leg, str) and leg not in names:
            owned = [axis for axis, name in enumerate(names) if name and name.startswith(leg + ".")]
            axes += owned or [find_axis(names, shape, leg)]
        else:
            axes.append(find_axis(names, shape, leg))
    if len(set(axes)) < len(axes):
        repeated = next(axis for axis in axes if axes.count(axis) > 1)
        raise LegError(
            f"leg {names[repeated] or repeated!r} of {describe(names, shape)} is listed twice"
        )
    return tuple(axes)


def find_order(names: Names, shape: Shape, legs: Legs) -> tuple[int, ...]:
    """The axes of `legs`, which must list every leg."""
    axes = find_axes(names, shape, legs)
    if len(axes) < len(names):
        missing = ", ".join(describe_leg(names, shape, a) for a in other_axes(len(names), axes))
        raise LegError(f"the order leaves out {missing} of {describe(names, shape)}")
    return axes


# Algorithms repeat the same few changes of legs, which on small tensors cost more than the work.
_remembered = lru_cache(maxsize=4096, typed=True)


@_remembered
def renamed(names: Names, shape: Shape, *old_then_new: Any) -> Names:
    count, result = len(old_then_new) // 2, list(names)
    for leg, name in zip(old_then_new[:count], old_then_new[count:], strict=True):
        result[find_axis(names, shape, leg)] = name
    check_names(tuple(result), shape)
    return tuple(result)


@_remembered
def reordered(names: Names, shape: Shape, *legs: Leg) -> tuple[tuple[int, ...], Names]:
    axes = find_order(names, shape, legs)
    return axes, tuple(names[axis] for axis in axes)


@_remembered
def distinct_axes(names: Names, shape: Shape, *legs: Leg) -> tuple[int, ...]:
    """One axis for each leg: an owner is no leg here."""
    return find_axes(names, shape, [find_axis(names, shape, leg) for leg in legs])


@_remembered
def removed(names: Names, shape: Shape, *legs: Leg) -> tuple[tuple[int, ...], Names]:
    """The axes of `legs`, and the names of the others."""
    axes = find_axes(names, shape, legs)
    return axes, tuple(names[axis] for axis in other_axes(len(names), axes))


def other_axes(rank: int, axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple([axis for axis in range(rank) if axis not in axes])


def fresh_name(stem: str, *taken: Names) -> str:
    """A name that is in none of `taken`."""
    while any(stem in names for names in taken):
        stem += "'"
    return stem
