"""The simple update: against quimb, against the size of the lattice, and as a whole process."""

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg import expm

import tnsp_gpu as tn
from benchmarks.harness import (
    Peer,
    Row,
    Settings,
    Timed,
    against_peer,
    best_time,
    duration,
    in_turns,
    isolated,
    timed,
)
from benchmarks.states import MODEL, ground_state
from tnsp_gpu.peps.update.slots import assign_slots

TAU = 0.01
# Length, boundary, bond dimension, timed sweeps, and the target against quimb.
CASES = (
    (4, "periodic", 4, 40, 20),
    (4, "periodic", 16, 5, 6),
    (8, "periodic", 8, 5, 3),
    (8, "open", 8, 5, 3),
)


def rows(settings: Settings) -> Iterator[Row]:
    for size, boundary, bond_dim, sweeps, target in CASES[: 1 if settings.quick else None]:
        path = ground_state(settings.scratch, size, boundary, bond_dim)
        work = f"Simple update sweep, {size}×{size} {boundary}, D={bond_dim}"
        arguments = (path, sweeps)
        yield from against_peer(
            work, settings, ours, Peer("quimb", "quimb", with_quimb), arguments, target, 1e-8
        )

    sizes, bond_dim = ((4, 6), 2) if settings.quick else ((10, 32), 4)
    paths = [ground_state(settings.scratch, size, "open", bond_dim) for size in sizes]
    sides = (partial(timed, ours, settings.device, path, 7) for path in paths)
    times = [run.seconds for run in in_turns(settings, *sides)]
    peaks = [isolated(allocated, path) for path in paths]
    sites = (sizes[1] / sizes[0]) ** 2
    for what, (small, large), detail in (
        ("time", times, " and ".join(map(duration, times))),
        ("memory on the CPU", peaks, " and ".join(f"{peak / 1e6:.1f} MB" for peak in peaks)),
    ):
        work = "Simple update, {1}×{1} against {0}×{0}".format(*sizes) + f", D={bond_dim}: {what}"
        yield Row(work, detail, f"{large / small:.1f}×", f"≤ {sites:.1f}×", large / small <= sites)

    if not settings.quick:
        job = Path(__file__).parents[1] / "examples" / "paper.toml"
        command = [sys.executable, "-m", "tnsp_gpu", "run", job, "--device", settings.device]
        command += ["--out", settings.scratch / "paper", "--overwrite"]
        seconds = best_time(lambda: subprocess.run(command, capture_output=True, check=True), 3)
        yield Row("The paper's job", "as a whole process", duration(seconds), "≤ 3 s", seconds <= 3)


def ours(device: str, path: str, sweeps: int) -> Timed:
    """The fastest first-order sweep after the first, and a checksum of the final weights."""
    records = tn.simple_update(tn.load(path, device), MODEL, tau=TAU, sweeps=sweeps + 1, order=1)
    times = [time.perf_counter()]
    for record in records:  # each waits for the device, since it reads the change
        times.append(time.perf_counter())
        last = record
    return Timed(min(np.diff(times)[1:]), _checksum([w.numpy() for w in last.state.weights]))


def with_quimb(path: str, sweeps: int) -> Timed:
    """The same gates in the same order, by the call that quimb's own drivers make."""
    import quimb.tensor as qtn

    state = tn.load(path)
    gauges = {f"bond.{n}": weight.numpy() for n, weight in enumerate(state.weights)}
    network = qtn.TensorNetwork()
    for site, tensor in enumerate(state.tensors()):
        bare = tensor.scale(*(tn.Tensor(gauges[leg] ** -0.5, leg) for leg in tensor.names[:-1]))
        network |= qtn.Tensor(bare.numpy(), (*tensor.names[:-1], f"k{site}"), tags=f"I{site}")
    sites = tuple(range(state.lattice.site_count))
    network.view_as_(qtn.TensorNetworkGenVector, sites=sites, site_tag_id="I{}", site_ind_id="k{}")

    gate = expm(-TAU * MODEL.pair_operators[1].real)
    pairs = [
        state.lattice.bonds[n].sites
        for colour in assign_slots(state.lattice).colours
        for n in colour
    ]

    def sweep() -> None:
        for pair in pairs:
            network.gate_simple_(gate, pair, gauges=gauges, max_bond=state.bond_dim, cutoff=0.0)

    return Timed(best_time(sweep, sweeps), _checksum(list(gauges.values())))


def allocated(path: str) -> int:
    """The peak of the bytes allocated in two sweeps, once the plans are cached."""
    state = tn.load(path)
    for traced in (False, True):
        if traced:
            tracemalloc.start()
        for _ in tn.simple_update(state, MODEL, tau=TAU, sweeps=2, order=1):
            pass
    return tracemalloc.get_traced_memory()[1]


def _checksum(weights: list[np.ndarray]) -> float:
    return float(np.mean([w.sum() / np.linalg.norm(w) for w in weights]))
