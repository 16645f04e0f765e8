"""What decides an algorithm's speed on a GPU: its share of GEMM, its launches and its waits.

Arithmetic and time are counted on the CPU. Launches and synchronisations are counted on the
stand-in for CuPy, which runs the real CUDA backend. To add an algorithm, list it in `_workloads`.
"""

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

import tnsp_gpu as tn
from benchmarks.harness import Arguments, Row, Settings, isolated
from benchmarks.states import MODEL, ground_state, quenched_chain
from tnsp_gpu.backend import ContractionSpec, get_backend
from tnsp_gpu.peps.environments.ctmrg import shape_with_symmetries
from tnsp_gpu.peps.environments.request import Request
from tnsp_gpu.peps.measuring import measurements, plan_measurement

_STANDIN = Path(__file__).parents[1] / "tests" / "standin"

# Multiply-adds for one matrix, from its long and its short side (Golub and Van Loan's counts).
_FACTORISATIONS: dict[str, Callable[[int, int], float]] = {
    "svd": lambda m, n: 3 * m * n**2 + 10 * n**3,
    "qr": lambda m, n: 2 * m * n**2 - 2 * n**3 / 3,
    "orthonormalise": lambda m, n: 2 * m * n**2,
    "eigh": lambda _, n: 4.5 * n**3,
    "eig": lambda _, n: 12.5 * n**3,
    "cholesky": lambda _, n: n**3 / 6,
    "solve": lambda _, n: n**3 / 3,
}
_ELEMENTWISE = ("unary", "binary", "where", "scale", "reduce", "norm", "accumulate")


def _workloads(settings: Settings) -> Iterator[tuple[str, Callable[..., Iterator[Any]], Arguments]]:
    """A name, and a function of this module with its arguments after the device.

    The function's first record is the warm-up, and each later one is a sweep.
    """
    folder = settings.scratch
    for bond_dim, sweeps in ((4, 3),) if settings.quick else ((4, 50), (16, 3)):
        path = ground_state(folder, 4, "periodic", bond_dim)
        yield f"Simple update, 4×4 torus, D={bond_dim}", updating, (path, sweeps)
    bond_dim, chi = (2, 8) if settings.quick else (6, 72)
    path = ground_state(folder, 2, "infinite", bond_dim)
    yield f"CTMRG, 2×2 cell, D={bond_dim}, χ={chi}", measuring, (path, "ctmrg", chi)
    size, bond_dim, chi = (4, 2, 8) if settings.quick else (10, 4, 32)
    path = ground_state(folder, size, "open", bond_dim)
    work = f"Boundary MPS, {size}×{size}, D={bond_dim}, χ={chi}; a sweep is a row"
    yield work, measuring, (path, "boundary_mps", chi)
    cases = ((3, 2, 16),) if settings.quick else ((8, 4, 512), (8, 6, 192))
    for size, bond_dim, chains in cases:
        path = ground_state(folder, size, "open", bond_dim)
        yield f"Gradient, {size}×{size}, D={bond_dim}, {chains} samples", descending, (path, chains)
    length, sizes = (6, (4, 4)) if settings.quick else (100, (128, 64))
    for method, bond_dim in zip(("DMRG", "Real-time TEBD"), sizes, strict=True):
        yield f"{method}, {length} sites, χ={bond_dim}", on_a_chain, (method, length, bond_dim)


def updating(device: str, path: str, sweeps: int) -> Iterator[Any]:
    return tn.simple_update(tn.load(path, device), MODEL, tau=0.01, sweeps=sweeps + 1, order=1)


def measuring(device: str, path: str, contraction: str, chi: int) -> Iterator[Any]:
    state = tn.load(path, device)
    request = Request((1,), 0, (chi,), 300, 1e-7, get_backend(device).available_memory())
    plan = plan_measurement(shape_with_symmetries(state), contraction, request)
    return measurements(state, MODEL, plan)


def descending(device: str, path: str, chains: int) -> Iterator[Any]:
    return tn.gradient(tn.load(path, device), MODEL, sweeps=2, samples=chains)


def on_a_chain(device: str, method: str, length: int, bond_dim: int) -> Iterator[Any]:
    """DMRG starts near the ground state, so that its solver's work is typical."""
    if method != "DMRG":
        return tn.tebd(quenched_chain(length, bond_dim).to(device), MODEL, dt=0.1, sweeps=3)
    state = tn.MPS.random(tn.Lattice("chain", [length]), bond_dim, seed=0)
    *_, last = tn.dmrg(state, MODEL, bond_dim=[bond_dim // 4, bond_dim], sweeps=2)
    return tn.dmrg(last.state.to(device), MODEL, sweeps=2, tolerance=1e-300)


def rows(settings: Settings) -> Iterator[Row]:
    for work, function, arguments in _workloads(settings):
        arithmetic, seconds = isolated(shares, function.__name__, arguments, threads=1)
        launches, waits = isolated(on_the_standin, function.__name__, arguments)
        yield Row(
            work,
            f"{launches:.0f} launches and {waits:.0f} synchronisations in a sweep",
            f"GEMM is {arithmetic:.1%} of the arithmetic; with LAPACK, {seconds:.0%} of the time",
        )


def on_the_standin(name: str, arguments: Arguments) -> tuple[float, float]:
    """The mean launches and synchronisations of a sweep."""
    sys.path.insert(0, str(_STANDIN))
    import standin

    records = globals()[name]("cuda", *arguments)
    next(records)
    with standin.measure() as counts:
        sweeps = sum(1 for _ in records)
    return counts.launches / sweeps, counts.synchronisations / sweeps


def shares(name: str, arguments: Arguments) -> tuple[float, float]:
    """GEMM's share of the arithmetic, and that of GEMM and LAPACK in the time on one thread."""
    meter = _Meter()
    records = globals()[name]("cpu", *arguments)
    next(records)
    meter.work.clear()
    meter.seconds, started = 0.0, time.process_time()
    for _ in records:
        pass
    return meter.work["gemm"] / meter.work.total(), meter.seconds / (time.process_time() - started)


class _Meter:
    """Counts what the CPU backend does from now on. Contractions count as GEMM."""

    def __init__(self) -> None:
        self.work: Counter[str] = Counter()
        self.seconds = 0.0
        backend = get_backend("cpu")
        self._plan = backend.plan_contraction
        backend.plan_contraction = self._planned
        for name, count in _FACTORISATIONS.items():
            setattr(backend, name, self._factorising(getattr(backend, name), count))
        for name in _ELEMENTWISE:
            setattr(backend, name, self._elementwise(getattr(backend, name)))

    def _timed(self, kind: str, work: float, function: Callable[..., Any], *arrays: Any) -> Any:
        started = time.process_time()
        result = function(*arrays)
        self.seconds += time.process_time() - started
        self.work[kind] += work
        return result

    def _planned(self, spec: ContractionSpec) -> Callable[..., Any]:
        sides = (spec.left, spec.right)
        sizes = {mode: n for side in sides for mode, n in zip(side.modes, side.shape, strict=True)}
        contraction, work = self._plan(spec), prod(sizes.values())
        return lambda *arrays: self._timed("gemm", work, contraction, *arrays)

    def _factorising(
        self, function: Callable[..., Any], count: Callable[[int, int], float]
    ) -> Callable[..., Any]:
        def counted(matrices: np.ndarray, *others: np.ndarray) -> Any:
            work = len(matrices) * count(*sorted(matrices.shape[1:], reverse=True))
            return self._timed("other", work, function, matrices, *others)

        return counted

    def _elementwise(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def counted(*arguments: Any) -> Any:
            self.work["other"] += max(getattr(argument, "size", 0) for argument in arguments)
            return function(*arguments)

        return counted
