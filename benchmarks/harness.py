"""Timing work in a fresh process, so that no side inherits another's threads or memory."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_ROUNDS, _LONG_SECONDS = 3, 30  # longer work is run once

Arguments = tuple[object, ...]


class Settings(NamedTuple):
    device: str
    quick: bool
    """Small sizes, which check that everything runs. Their ratios are not held to the targets."""
    scratch: Path


class Row(NamedTuple):
    work: str
    detail: str
    figure: str
    target: str = ""
    met: bool | None = None


class Timed(NamedTuple):
    seconds: float
    value: Any
    """What was computed, to check that both sides did the same work."""


class Peer(NamedTuple):
    name: str
    package: str
    function: Callable[..., Timed]


class DisagreementError(AssertionError):
    """Two sides did not compute the same thing, so their times cannot be compared."""


def require_close(work: str, ours: float, theirs: float, tolerance: float) -> None:
    if not abs(ours - theirs) <= tolerance:
        raise DisagreementError(f"{work}: {ours} against {theirs}, more than {tolerance} apart")


def best_time(work: Callable[[], object], repeats: int, device: str = "cpu") -> float:
    """The shortest of `repeats` runs, after one to warm up."""
    from tnsp_gpu.backend import get_backend

    wait = get_backend(device).synchronize
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        wait()
        times.append(time.perf_counter() - started)
    return min(times[1:])


def isolated(
    function: Callable[..., Any],
    *arguments: object,
    threads: int | None = None,
    launcher: Sequence[str] = (),
) -> Any:
    """Call a function of this package in a new interpreter. Arguments and result are JSON."""
    limits = dict.fromkeys(_THREAD_VARIABLES, str(threads)) if threads else {}
    call = json.dumps([function.__module__, function.__name__, arguments], default=str)
    done = subprocess.run(
        [*launcher, sys.executable, "-m", __spec__.name, call],
        cwd=Path(__file__).parents[1],
        env=os.environ | limits,
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise RuntimeError(f"{function.__name__} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def timed(
    function: Callable[..., Timed],
    *arguments: object,
    threads: int | None = None,
    launcher: Sequence[str] = (),
) -> Timed:
    return Timed(*isolated(function, *arguments, threads=threads, launcher=launcher))


def at_its_best(
    function: Callable[..., Timed], arguments: Arguments, trial: Arguments
) -> Callable[[], Timed]:
    """A peer on one thread or on all, whichever is faster on the smaller `trial`."""
    threads = min((1, None), key=lambda n: timed(function, *trial, threads=n).seconds)
    return partial(timed, function, *arguments, threads=threads)


def in_turns(settings: Settings, *sides: Callable[[], Timed]) -> list[Timed]:
    """Each side's fastest run. They take turns, so that a busy spell of the machine hits all."""
    rounds = [[side() for side in sides]]
    if not settings.quick and max(run.seconds for run in rounds[0]) < _LONG_SECONDS:
        rounds += [[side() for side in sides] for _ in range(_ROUNDS - 1)]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]


def against_peer(
    work: str,
    settings: Settings,
    ours: Callable[..., Timed],
    peer: Peer,
    arguments: Arguments,
    target: float,
    tolerance: float,
    trial: Arguments | None = None,
) -> Iterator[Row]:
    """Our time against a peer's. A GPU run is also compared with our own CPU."""
    others: dict[str, Callable[[], Timed]] = {}
    if settings.device != "cpu":
        others["our CPU"] = partial(timed, ours, "cpu", *arguments)
    if find_spec(peer.package) is not None:
        others[peer.name] = at_its_best(peer.function, arguments, trial or arguments)
    own_side = partial(timed, ours, settings.device, *arguments)
    own, *runs = in_turns(settings, own_side, *others.values())
    if peer.name not in others:
        yield Row(work, f"{duration(own.seconds)}; {peer.package} is not installed", "")
    for name, other in zip(others, runs, strict=True):
        require_close(f"{work}, against {name}", own.value, other.value, tolerance)
        ratio = other.seconds / own.seconds
        detail = f"{duration(own.seconds)} against {duration(other.seconds)}"
        goal = (f"{target:g}×", ratio >= target) if name == peer.name else ()
        yield Row(work, detail, f"{ratio:.1f}× {name}", *goal)


def duration(seconds: float) -> str:
    scale, unit = next(((s, u) for s, u in ((1, "s"), (1e-3, "ms")) if seconds >= s), (1e-6, "µs"))
    return f"{seconds / scale:.3g} {unit}"


if __name__ == "__main__":
    module, name, given = json.loads(sys.argv[1])
    result = getattr(import_module(module), name)(*given)
    sys.stdout.write(f"\n{json.dumps(result)}\n")  # in one piece, since ranks share the stream
