"""From leg names to a network of numbered modes, with every rule of `contract` checked."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from tnsp_gpu.tensor.legs import (
    Leg,
    LegError,
    Names,
    Shape,
    check_names,
    describe,
    describe_leg,
    find_axis,
)

Modes: TypeAlias = tuple[int, ...]
Pairs: TypeAlias = tuple[tuple[Leg, Leg], ...]
Operands: TypeAlias = Sequence[tuple[Names, Shape]]
_End: TypeAlias = tuple[int, int]  # operand, axis


class Network(NamedTuple):
    """Modes are numbered in order of appearance, so equal networks compare equal."""

    inputs: tuple[Modes, ...]
    output: Modes
    sizes: tuple[int, ...]
    converted: tuple[int, ...] = ()
    """The inputs that must be copied into the result's data type."""


def label_network(operands: Operands, pairs: Pairs, output: Names | None) -> tuple[Network, Names]:
    """The network that the names describe, and the names of its result."""
    paired = _paired_ends(operands, pairs)
    numbers: dict[object, int] = {}
    sizes: list[int] = []
    first_ends: list[_End] = []
    free: dict[int, str | None] = {}
    inputs = []
    for position, (names, shape) in enumerate(operands):
        modes = []
        for axis, (name, size) in enumerate(zip(names, shape, strict=True)):
            end = (position, axis)
            mode = numbers.setdefault(paired.get(end, name or end), len(numbers))
            if mode == len(sizes):
                sizes.append(size)
                first_ends.append(end)
            elif sizes[mode] != size:
                raise LegError(
                    f"cannot contract {_leg_at(operands, first_ends[mode])} "
                    f"with {_leg_at(operands, end)}: the sizes differ"
                )
            if end not in paired:
                free[mode] = name
            modes.append(mode)
        inputs.append(tuple(modes))

    uses = Counter(mode for modes in inputs for mode in modes)
    if output is None:
        for mode, name in free.items():
            if uses[mode] > 2:
                raise LegError(
                    f"leg {name!r} (size {sizes[mode]}) is on {uses[mode]} operands; give output= "
                    "to say whether it is summed or kept as a batch leg"
                )
        kept = [mode for mode in free if uses[mode] == 1]
    else:
        kept = _ordered(free, output, operands)
        for mode in free:
            if uses[mode] == 1 and mode not in kept:
                raise LegError(
                    f"output {output} leaves out {_leg_at(operands, first_ends[mode])}, "
                    "which is joined to nothing; list it, or sum it first"
                )
    result = tuple(free[mode] for mode in kept)
    check_names(result, tuple(sizes[mode] for mode in kept))
    return Network(tuple(inputs), tuple(kept), tuple(sizes)), result


def _paired_ends(operands: Operands, pairs: Pairs) -> dict[_End, int]:
    """The number of the pair that each paired leg is in."""
    paired: dict[_End, int] = {}
    for number, pair in enumerate(pairs):
        if len(pair) != 2:
            raise LegError(f"a pair holds two legs, not {pair!r}")
        for side, leg in enumerate(pair):
            end = _find_end(operands, leg, side)
            if end in paired:
                raise LegError(f"{_leg_at(operands, end)} is paired twice")
            paired[end] = number
    return paired


def _find_end(operands: Operands, leg: Leg, side: int) -> _End:
    if len(operands) <= 2:
        position = min(side, len(operands) - 1)
        return position, find_axis(*operands[position], leg)
    holders = [position for position, (names, _) in enumerate(operands) if leg in names]
    if len(holders) != 1:
        raise LegError(
            f"with more than two operands, each leg in pairs= is a name that just one of them has; "
            f"{leg!r} is on {len(holders)} of {_listed(operands)}"
        )
    return holders[0], find_axis(*operands[holders[0]], leg)


def _ordered(free: dict[int, str | None], output: Names, operands: Operands) -> list[int]:
    by_name = {name: mode for mode, name in free.items() if name is not None}
    unnamed = (mode for mode, name in free.items() if name is None)
    kept = []
    for name in output:
        mode = next(unnamed, None) if name is None else by_name.get(name)
        if mode is None:
            raise LegError(f"output names {name!r}, which is no free leg of {_listed(operands)}")
        kept.append(mode)
    return kept


def _leg_at(operands: Operands, end: _End) -> str:
    names, shape = operands[end[0]]
    return f"leg {describe_leg(names, shape, end[1])} of {describe(names, shape)}"


def _listed(operands: Operands) -> str:
    shown = ", ".join(describe(names, shape) for names, shape in operands[:6])
    return shown + (", ..." if len(operands) > 6 else "")
