"""The order in which to contract a network, and the modes to slice so that it fits in memory."""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations
from math import prod
from typing import Any, NamedTuple

from tnsp_gpu.tensor.network import Modes, Network

Path = tuple[tuple[int, int], ...]
"""Pairs to contract. The inputs are numbered from 0, and each result takes the next number."""

_EXHAUSTIVE_OPERANDS = 4  # at most 18 orders, which is quicker than importing the optimiser
_OPTIMAL_OPERANDS = 9
_MEMORY_WEIGHT = 32  # multiply-adds that take as long as writing and reading one element
_MAX_SLICING_OVERHEAD = 1000


class Step(NamedTuple):
    left: int
    right: int
    modes: Modes


class Schedule(NamedTuple):
    """`steps` run once for each combination of ranges of the sliced modes."""

    steps: tuple[Step, ...]
    chunks: tuple[tuple[int, int], ...]
    """Each sliced mode, with the length of its ranges."""
    multiplications: int
    peak: int
    """The most elements held at once, with the result and scratch copies but not the inputs."""


@lru_cache(maxsize=512)
def best_schedule(network: Network) -> Schedule:
    """The fastest way found, whatever memory it takes."""
    if len(network.inputs) <= _EXHAUSTIVE_OPERANDS:
        paths = _all_paths(tuple(range(len(network.inputs))), len(network.inputs))
    else:
        paths = _searched_paths(network)
    schedules = (_schedule(network, _steps(network, path), {}) for path in paths)
    return min(schedules, key=lambda schedule: _time(network, schedule))


@lru_cache(maxsize=512)
def fitted_schedule(network: Network, limit: int) -> Schedule:
    """A schedule with a peak of at most `limit` elements, or else the smallest that is practical.

    Modes are halved rather than fixed to one value, so that the matrix products stay large.
    """
    schedule = whole = best_schedule(network)
    while schedule.peak > limit:
        chunks = dict(schedule.chunks)
        pressure = _pressure(network, schedule)
        options = []
        for mode, size in enumerate(network.sizes):
            if chunks.get(mode, size) > 1:
                option = _schedule(
                    network, whole.steps, chunks | {mode: -(-chunks.get(mode, size) // 2)}
                )
                relief = 1 - _pressure(network, option) / pressure
                overhead = option.multiplications / schedule.multiplications - 1
                if relief > 0.01:
                    options.append((relief / (overhead + 0.05), option))
        if not options:
            break
        best = max(options, key=lambda scored: scored[0])[1]
        if best.multiplications > _MAX_SLICING_OVERHEAD * whole.multiplications:
            break
        schedule = best
    return schedule


def _all_paths(nodes: tuple[int, ...], next_node: int) -> Iterator[Path]:
    if len(nodes) == 1:
        yield ()
    for pair in combinations(nodes, 2):
        rest = (*(node for node in nodes if node not in pair), next_node)
        for path in _all_paths(rest, next_node + 1):
            yield (pair, *path)


def _searched_paths(network: Network) -> Iterator[Path]:
    import cotengra
    from cotengra.pathfinders import path_basic

    symbol = cotengra.get_symbol
    inputs = [tuple(map(symbol, modes)) for modes in network.inputs]
    output = tuple(map(symbol, network.output))
    sizes = {symbol(mode): max(size, 1) for mode, size in enumerate(network.sizes)}
    objective = f"combo-{_MEMORY_WEIGHT}"
    if len(inputs) <= _OPTIMAL_OPERANDS:
        path = path_basic.optimize_optimal(inputs, output, sizes, minimize=objective)
        yield _binary_path(cotengra.ContractionTree.from_path(inputs, output, sizes, path=path))
        return
    # A seeded search of fixed length: the same network always gets the same order.
    path, _ = path_basic.optimize_random_greedy_track_flops(
        inputs, output, sizes, ntrials=32, seed=0
    )
    tree = cotengra.ContractionTree.from_path(inputs, output, sizes, path=path)
    yield _binary_path(tree.subtree_reconfigure(subtree_size=6, minimize=objective, seed=0))
    # The given order is often a good one: site by site, it is the transfer-matrix method.
    count = len(inputs)
    yield ((0, 1), *((count + done, done + 2) for done in range(count - 2)))


def _binary_path(tree: Any) -> Path:
    return tuple((int(left), int(right)) for left, right in tree.get_ssa_path())


def _steps(network: Network, path: Path) -> tuple[Step, ...]:
    nodes = list(network.inputs)
    uses = Counter(mode for modes in (*nodes, network.output) for mode in modes)
    steps = []
    for left, right in path:
        uses.subtract(nodes[left] + nodes[right])
        modes = tuple(mode for mode in dict.fromkeys(nodes[left] + nodes[right]) if uses[mode])
        uses.update(modes)
        nodes.append(modes)
        steps.append(Step(left, right, modes))
    steps[-1] = steps[-1]._replace(modes=network.output)
    return tuple(steps)


def _schedule(network: Network, steps: tuple[Step, ...], chunks: dict[int, int]) -> Schedule:
    sizes = [chunks.get(mode, size) for mode, size in enumerate(network.sizes)]
    nodes = [*network.inputs, *(step.modes for step in steps)]
    volumes = [prod(sizes[mode] for mode in modes) for modes in nodes]
    first_result = len(network.inputs)
    held = prod(network.sizes[mode] for mode in network.output) if chunks else 0
    peak = multiplications = 0
    for node, step in enumerate(steps, first_result):
        operands = (step.left, step.right)
        held += volumes[node]
        peak = max(peak, held + sum(volumes[operand] for operand in operands))
        held -= sum(volumes[operand] for operand in operands if operand >= first_result)
        multiplications += prod(sizes[mode] for mode in {*nodes[step.left], *nodes[step.right]})
    slices = prod(-(-network.sizes[mode] // length) for mode, length in chunks.items())
    return Schedule(steps, tuple(sorted(chunks.items())), multiplications * slices, peak)


def _volumes(network: Network, schedule: Schedule) -> list[int]:
    sizes = dict(enumerate(network.sizes)) | dict(schedule.chunks)
    nodes = (*network.inputs, *(step.modes for step in schedule.steps))
    return [prod(sizes[mode] for mode in modes) for modes in nodes]


def _time(network: Network, schedule: Schedule) -> int:
    return schedule.multiplications + _MEMORY_WEIGHT * sum(_volumes(network, schedule))


def _pressure(network: Network, schedule: Schedule) -> int:
    """Dominated by the largest tensors. Unlike the peak, it falls when any one of them shrinks."""
    return sum(volume**2 for volume in _volumes(network, schedule))
