"""Monte Carlo samples against Tetragono and on two ranks, and how far the gradient gets."""

import sys
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import tnsp_gpu as tn
from benchmarks.harness import Row, Settings, Timed, duration, require_close, timed
from benchmarks.states import MODEL, ground_state
from tnsp_gpu.backend import get_backend
from tnsp_gpu.backend.devices import device_of_rank
from tnsp_gpu.backend.ranks import world
from tnsp_gpu.peps.sampling.budget import Resources
from tnsp_gpu.peps.sampling.gradient_descent import descend
from tnsp_gpu.peps.sampling.gradient_plan import plan_gradient
from tnsp_gpu.peps.shape import StateShape

_GOAL = 40
_ENERGY_NOISE = 0.04  # times the lattice's side, the scatter of one sample's energy per site


def rows(settings: Settings) -> Iterator[Row]:
    size, cases = (
        (4, [(3, 6, 128, 30)]) if settings.quick else (8, [(4, 8, 512, 40), (6, 12, 192, 20)])
    )
    for bond_dim, chi, batch, count in cases:
        path = ground_state(settings.scratch, size, "open", bond_dim)
        work = f"One sample with gradient, {size}×{size}, D={bond_dim}, χ={chi}, one core"
        own = timed(ours, settings.device, path, chi, batch, threads=1)
        if find_spec("tetragono") is None:
            yield Row(work, f"{duration(own.seconds)}; tetragono is not installed", "")
            continue
        runs = [timed(with_tetragono, path, chi, count, t, threads=1) for t in "SD"]
        for run in runs:
            require_close(work, own.value, run.value, 6 * _ENERGY_NOISE / size / count**0.5)
        seconds = min(run.seconds for run in runs)
        ratio, detail = (
            seconds / own.seconds,
            f"{duration(own.seconds)} against {duration(seconds)}",
        )
        yield Row(work, detail, f"{ratio:.1f}× Tetragono", f"{_GOAL}×", ratio >= _GOAL)


def ours(device: str, path: str, chi: int, batch: int) -> Timed:
    """Steps too small to change the state, by the rule that needs only the gradient."""
    state = tn.load(path, device)
    sweeps = tn.gradient(
        state, MODEL, sweeps=4, samples=batch, chi=chi, optimizer="sign", rate=1e-9
    )
    next(sweeps)
    started = time.perf_counter()
    energies = [sweep.energy_per_site for sweep in sweeps]
    return Timed((time.perf_counter() - started) / (len(energies) * batch), np.mean(energies))


def with_tetragono(path: str, chi: int, count: int, precision: str) -> Timed:
    """`precision` is its letter for single or double."""
    import TAT
    import tetragono

    state, tensor_type = tn.load(path), getattr(TAT.No, precision).Tensor

    def converted(names: list[str], array: Any) -> Any:
        tensor = tensor_type(names, list(array.shape))
        tensor.blocks[names] = array
        return tensor

    rows, columns = state.lattice.shape
    abstract = tetragono.AbstractState(tensor_type, rows, columns)
    abstract.physics_edges[...] = 2
    coupling = converted(["O0", "O1", "I0", "I1"], MODEL.pair_operators[1].real.reshape(2, 2, 2, 2))
    abstract.hamiltonians["vertical_bond"] = abstract.hamiltonians["horizontal_bond"] = coupling
    shape = tetragono.AbstractLattice(abstract)
    shape.virtual_bond["R"] = shape.virtual_bond["D"] = state.bond_dim
    lattice = tetragono.SamplingLattice(shape)
    for site, node in enumerate(state.nodes):
        legs = [*(name for name, n in zip("LURD", node.shape, strict=False) if n > 1), "P0"]
        array = node.numpy().squeeze() / abs(node).max()  # or single precision underflows
        if site == 0:  # it has a leg for the total charge
            legs, array = [*legs, "T"], array[..., None]
        lattice[divmod(site, columns)] = converted(legs, array)

    chain = tetragono.SweepSampling(lattice, chi, None, None)
    for row, column in np.ndindex(rows, columns):
        chain.configuration[row, column, 0] = (row + column) % 2
    with tetragono.Observer(lattice, enable_energy=True):
        for _ in range(5):
            chain()
    observer = tetragono.Observer(lattice, enable_energy=True, enable_gradient=True)
    started = time.perf_counter()
    with observer:
        for _ in range(count):
            observer(*chain())
    return Timed((time.perf_counter() - started) / count, float(observer.energy[0]))


def rank_rows(settings: Settings) -> Iterator[Row]:
    """Each rank has one thread."""
    size, bond_dim, samples = (4, 3, 512) if settings.quick else (8, 4, 1024)
    work = f"A sweep of {samples} samples with gradient on two ranks, {size}×{size}, D={bond_dim}"
    if find_spec("mpi4py") is None:
        yield Row(work, "mpi4py is not installed", "")
        return
    arguments = settings.device, ground_state(settings.scratch, size, "open", bond_dim), samples
    mpiexec = str(Path(sys.executable).with_name("mpiexec"))
    one, two = (timed(on_ranks, *arguments, threads=1, launcher=[mpiexec, "-n", n]) for n in "12")
    require_close(work, one.value, two.value, 6 * _ENERGY_NOISE / size / samples**0.5)
    ratio = one.seconds / two.seconds
    detail = f"{duration(two.seconds)} against {duration(one.seconds)}"
    yield Row(work, detail, f"{ratio:.2f}× one rank", "1.7×", ratio >= 1.7)


def on_ranks(device: str, path: str, samples: int) -> Timed:
    """The fastest sweep of a descent, with its exchanges and the solution of the metric."""
    ranks = world()
    device = device_of_rank("auto", device, ranks.local_rank)
    state, backend = tn.load(path, device), get_backend(device)
    resources = Resources.of(backend, backend.available_memory() // ranks.local_size, ranks)
    plan = plan_gradient(
        StateShape.of(state),
        MODEL,
        resources,
        bond_dim=state.bond_dim,
        sweeps=10,
        samples=samples,
        chi=None,
        rate=None,
        optimizer="sr",
        sector=None,
        seed=(0,),
    )
    sweeps = descend(state, MODEL, plan, ranks)
    times, energies = zip(*((time.perf_counter(), s.energy_per_site) for s in sweeps), strict=True)
    return Timed(min(np.diff(times)), energies[-1])


def descent_rows(settings: Settings) -> Iterator[Row]:
    """Whole jobs with the default settings, from the product state to the last measurement."""
    cases = [(4, 4, {}, -0.5740, 5), (10, 4, {}, -0.6270, 30)]
    for size, bond_dim, keys, goal, minutes in (
        [(3, 2, {"sweeps": 10}, 0, 1)] if settings.quick else cases
    ):
        steps = [{"method": "simple_update"}, {"method": "gradient", **keys}, {"method": "measure"}]
        job = {
            "lattice": {"kind": "square", "size": [size, size]},
            "model": {"name": "heisenberg"},
            "state": {"bond_dim": bond_dim},
            "step": steps,
        }
        result = tn.run(job, device=settings.device)
        energy, error, seconds = (result[k] for k in ("energy_per_site", "energy_error", "seconds"))
        yield Row(
            f"Gradient descent, {size}×{size}, D={bond_dim}",
            f"{seconds / 60:.1f} minutes, measured by {result['contraction']}",
            f"{energy:.6f}" + (f" ± {error:.6f}" if error else ""),
            f"{goal:.4f} in {minutes} minutes",
            energy + 2 * (error or 0) <= goal and seconds <= 60 * minutes,
        )
