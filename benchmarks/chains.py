"""DMRG and real-time TEBD on the Heisenberg chain, against quimb and TeNPy."""

import time
import tracemalloc
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import tnsp_gpu as tn
from benchmarks.harness import (
    Arguments,
    Peer,
    Row,
    Settings,
    Timed,
    against_peer,
    duration,
    in_turns,
    timed,
)
from benchmarks.states import MODEL, neel_chain, quenched_chain
from tnsp_gpu.units import format_bytes

ENERGIES = {100: -44.127739893, 20: -8.6824733344}
ACCURACY = 1e-8
DT = 0.1
_MOST_SWEEPS = 30


def dmrg_rows(settings: Settings) -> Iterator[Row]:
    """Each side starts from Néel order, and is stopped once its energy is accurate enough."""
    small = (20, 48)
    length, chi = small if settings.quick else (100, 128)
    work = f"DMRG, {length} sites, χ={chi}, to {ACCURACY:g}"
    for peer in (
        Peer("quimb", "quimb", dmrg_with_quimb),
        Peer("TeNPy", "tenpy", dmrg_with_tenpy),
        Peer("TeNPy with Sz", "tenpy", dmrg_with_tenpy_and_sz),
    ):
        yield from against_peer(work, settings, dmrg, peer, (length, chi), 4, ACCURACY, small)


def tebd_rows(settings: Settings) -> Iterator[Row]:
    """A quench from Néel order. The links are full for about two thirds of it."""
    length, chi, steps = (10, 32, 5) if settings.quick else (100, 64, 40)
    work = f"Real-time TEBD, {length} sites, χ={chi}, {steps} steps"
    trial = (min(length, 16), chi, steps)
    for peer in (Peer("quimb", "quimb", tebd_with_quimb), Peer("TeNPy", "tenpy", tebd_with_tenpy)):
        yield from against_peer(work, settings, tebd, peer, (length, chi, steps), 2, 1e-4, trial)


def scaling_rows(settings: Settings) -> Iterator[Row]:
    length, chi = (10, 4) if settings.quick else (100, 16)
    for method in ("dmrg", "tebd"):
        sides = (
            partial(timed, per_sweep, settings.device, method, n * length, chi) for n in (1, 10)
        )
        short, long = in_turns(settings, *sides)
        work = f"{method.upper()}, χ={chi}, {10 * length} sites against {length}"
        # Links near the ends are small, so the work grows by a little more than the length.
        bulk = (10 * length - 2 * np.log2(chi)) / (length - 2 * np.log2(chi))
        for n, (name, unit, scatter) in enumerate(
            (("time", duration, 1.1), ("memory", format_bytes, 1.01))
        ):
            if short[n]:
                ratio, most = long[n] / short[n], scatter * bulk
                detail = f"{unit(long[n])} against {unit(short[n])}; {bulk:.1f}× the full links"
                target = f"at most {most:.1f}×"
                yield Row(f"{work}, {name}", detail, f"{ratio:.1f}×", target, bool(ratio <= most))


def _warmed(work: Callable[..., float], small: Arguments, arguments: Arguments) -> Timed:
    work(*small)
    started = time.perf_counter()
    value = work(*arguments)
    return Timed(time.perf_counter() - started, value)


def _accurate(energies: Iterator[float], length: int) -> float:
    for _, energy in zip(range(_MOST_SWEEPS), energies, strict=False):
        if energy < ENERGIES.get(length, np.inf) + ACCURACY:
            return float(energy)
    raise RuntimeError(f"the energy has stopped at {energy}")


def dmrg(device: str, length: int, chi: int) -> Timed:
    def run(length: int, chi: int) -> float:
        sweeps = tn.dmrg(neel_chain(length, device), MODEL, bond_dim=chi)
        return _accurate((sweep.energy for sweep in sweeps), length)

    return _warmed(run, (8, 8), (length, chi))


def dmrg_with_quimb(length: int, chi: int) -> Timed:
    import quimb.tensor as qtn

    def energies(length: int, chi: int) -> Iterator[float]:
        solver = qtn.DMRG2(qtn.MPO_ham_heis(length), p0=qtn.MPS_neel_state(length))
        sizes = [16] * 4 + [32] * 3 + [64] * 2  # it takes much longer without a schedule
        for n in range(_MOST_SWEEPS):  # its sweep goes one way
            size = min(sizes[n], chi) if n < len(sizes) else chi
            yield solver.sweep("RL"[n % 2], canonize=n == 0, max_bond=size, cutoff=1e-14).real

    return _warmed(lambda n, chi: _accurate(energies(n, chi), n), (8, 8), (length, chi))


def dmrg_with_tenpy(length: int, chi: int, conserve: str | None = None) -> Timed:
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine

    def energies(length: int, chi: int) -> Iterator[float]:
        state, model = _in_tenpy(length, conserve)
        options = {  # tuned, which halves its time
            "trunc_params": {"chi_max": chi, "svd_min": 1e-8},
            "chi_list": {0: min(32, chi), 1: min(64, chi), 2: chi},
            "combine": True,
            "chi_list_reactivates_mixer": False,
            "mixer": True,
            "mixer_params": {"disable_after": 2, "amplitude": 1e-4},
            "lanczos_params": {"N_max": 8},
        }
        engine = TwoSiteDMRGEngine(state, model, options)
        engine.pre_run_initialize()
        while True:
            yield engine.run_iteration()[0]

    return _warmed(lambda n, chi: _accurate(energies(n, chi), n), (8, 8), (length, chi))


def dmrg_with_tenpy_and_sz(length: int, chi: int) -> Timed:
    return dmrg_with_tenpy(length, chi, "Sz")


def _in_tenpy(length: int, conserve: str | None) -> tuple[Any, Any]:
    from tenpy import MPS, SpinChain

    model = SpinChain({"L": length, "conserve": conserve, "bc_MPS": "finite"})
    return MPS.from_lat_product_state(model.lat, [["up"], ["down"]]), model


def tebd(device: str, length: int, chi: int, steps: int) -> Timed:
    def run(length: int, chi: int, steps: int) -> float:
        sweeps = tn.tebd(neel_chain(length, device), MODEL, dt=DT, sweeps=steps, bond_dim=chi)
        return deque(sweeps, maxlen=1)[0].observables().Sz[length // 2]

    return _warmed(run, (8, 8, 3), (length, chi, steps))


def tebd_with_quimb(length: int, chi: int, steps: int) -> Timed:
    import quimb.tensor as qtn

    def run(length: int, chi: int, steps: int) -> float:
        limits = {"max_bond": chi, "cutoff": 1e-16}
        start, hamiltonian = qtn.MPS_neel_state(length), qtn.ham_1d_heis(length)
        engine = qtn.TEBD(start, hamiltonian, dt=DT, split_opts=limits, progbar=False)
        engine.update_to(steps * DT, order=2)
        state = engine.pt
        return float((state.magnetization(length // 2) / (state.H @ state)).real)

    return _warmed(run, (8, 8, 3), (length, chi, steps))


def tebd_with_tenpy(length: int, chi: int, steps: int) -> Timed:
    from tenpy import TEBDEngine

    def run(length: int, chi: int, steps: int) -> float:
        state, model = _in_tenpy(length, None)
        limits = {"chi_max": chi, "svd_min": 1e-8}  # where our own truncation stops
        options = {"dt": DT, "N_steps": steps, "order": 2, "trunc_params": limits}
        TEBDEngine(state, model, options).run()
        return float(state.expectation_value("Sz")[length // 2])

    return _warmed(run, (8, 8, 3), (length, chi, steps))


def per_sweep(device: str, method: str, length: int, chi: int) -> Timed:
    """The time of a sweep with full links, and the peak of what sweeps allocate on the host."""
    if method == "dmrg":
        start = tn.MPS.random(tn.Lattice("chain", length), chi, device=device, seed=0)
    else:
        start = quenched_chain(length, chi).to(device)

    def sweeps(count: int) -> Iterator[object]:
        if method == "dmrg":
            return tn.dmrg(start, MODEL, sweeps=count, tolerance=1e-300)
        return tn.tebd(start, MODEL, dt=DT, sweeps=count)

    times = [time.perf_counter() for _ in sweeps(4)]
    tracemalloc.start()
    deque(sweeps(2), maxlen=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return Timed(min(np.diff(times)), peak * (device == "cpu"))
