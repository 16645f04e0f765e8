"""The order in which to contract a network, and the modes to slice so that it fits in memory."""

from collections import Counter, defaultdict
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
_STEP_COST = 500_000  # multiply-adds that take as long as the interpreter needs for one step
_MAX_SLICING_OVERHEAD = 1000
_HOPELESS_MULTIPLICATIONS = 10**30  # so far beyond any machine that no longer search would help


class Step(NamedTuple):
    left: int
    right: int
    modes: Modes


class Schedule(NamedTuple):
    """`steps` run once for each combination of ranges of the sliced modes."""

    steps: tuple[Step, ...]
    chunks: tuple[tuple[int, int], ...]
    """Each sliced mode, with the length of its ranges."""
    slices: int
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
    schedule = smallest = best_schedule(network)
    affordable = _MAX_SLICING_OVERHEAD * _sliced_time(schedule)
    while smallest.peak > limit:
        halved = _best_halving(network, schedule)
        if halved is None or _sliced_time(halved) > affordable:
            break
        schedule = halved
        if schedule.peak < smallest.peak:
            smallest = schedule
    return smallest


def _best_halving(network: Network, schedule: Schedule) -> Schedule | None:
    """Halve the mode that shrinks the large tensors most for the time that it adds.

    The measure is the sum of the squared volumes. Unlike the peak, it falls when any one of the
    largest tensors shrinks.
    """
    chunks = dict(schedule.chunks)
    nodes = (*network.inputs, *(step.modes for step in schedule.steps))
    squares = [volume**2 for volume in _volumes(network, schedule)]
    total = sum(squares) or 1
    shares: defaultdict[int, float] = defaultdict(float)
    for modes, square in zip(nodes, squares, strict=True):
        for mode in modes:
            shares[mode] += square / total

    lengths = dict(enumerate(network.sizes)) | chunks
    work: Counter[int] = Counter()  # the multiplications in one slice that run over each mode
    for step in schedule.steps:
        involved = {*nodes[step.left], *nodes[step.right]}
        work.update(dict.fromkeys(involved, prod(lengths[mode] for mode in involved)))
    time = _sliced_time(schedule)

    best, best_score = None, 0.0
    for mode, share in shares.items():
        length, size = lengths[mode], network.sizes[mode]
        if length < 2 or share < 0.01:
            continue
        half = -(-length // 2)
        slices = schedule.slices // -(-size // length) * -(-size // half)
        slice_time = time // schedule.slices - work[mode] // length * (length - half)
        overhead = max(slice_time * slices / time - 1, 0)
        score = share * (1 - (half / length) ** 2) / (overhead + 0.05)
        if score > best_score:
            best, best_score = {mode: half}, score
    return None if best is None else _schedule(network, schedule.steps, chunks | best)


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
    # The given order is often a good one: site by site, it is the transfer-matrix method.
    count = len(inputs)
    given = ((0, 1), *((count + done, done + 2) for done in range(count - 2)))
    if _is_hopeless(network, given):
        path = path_basic.optimize_greedy(inputs, output, sizes)
        greedy = _binary_path(cotengra.ContractionTree.from_path(inputs, output, sizes, path=path))
        if _is_hopeless(network, greedy):
            yield from (greedy, given)
            return
    # A seeded search of fixed length: the same network always gets the same order.
    path, _ = path_basic.optimize_random_greedy_track_flops(
        inputs, output, sizes, ntrials=32, seed=0
    )
    tree = cotengra.ContractionTree.from_path(inputs, output, sizes, path=path)
    yield _binary_path(tree.subtree_reconfigure(subtree_size=6, minimize=objective, seed=0))
    yield given


def _is_hopeless(network: Network, path: Path) -> bool:
    return _schedule(network, _steps(network, path), {}).multiplications > _HOPELESS_MULTIPLICATIONS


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
        copies = sum(volumes[o] * (2 if o in network.converted else 1) for o in operands)
        peak = max(peak, held + copies)
        held -= sum(volumes[operand] for operand in operands if operand >= first_result)
        multiplications += prod(sizes[mode] for mode in {*nodes[step.left], *nodes[step.right]})
    slices = prod(-(-network.sizes[mode] // length) for mode, length in chunks.items())
    return Schedule(steps, tuple(sorted(chunks.items())), slices, multiplications * slices, peak)


def _volumes(network: Network, schedule: Schedule) -> list[int]:
    sizes = dict(enumerate(network.sizes)) | dict(schedule.chunks)
    nodes = (*network.inputs, *(step.modes for step in schedule.steps))
    return [prod(sizes[mode] for mode in modes) for modes in nodes]


def _time(network: Network, schedule: Schedule) -> int:
    return schedule.multiplications + _MEMORY_WEIGHT * sum(_volumes(network, schedule))


def _sliced_time(schedule: Schedule) -> int:
    return schedule.multiplications + _STEP_COST * len(schedule.steps) * schedule.slices
