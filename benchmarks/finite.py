"""The energy of a finite PEPS by boundary MPS, against quimb."""

import time
from collections.abc import Iterator

import tnsp_gpu as tn
from benchmarks.harness import Peer, Row, Settings, Timed, against_peer
from benchmarks.states import MODEL, ground_state


def rows(settings: Settings) -> Iterator[Row]:
    size, bond_dim, chi = (6, 3, 18) if settings.quick else (10, 4, 32)
    path = ground_state(settings.scratch, size, "open", bond_dim)
    work = f"Energy of a {size}×{size} PEPS, D={bond_dim}, χ={chi}"
    trial = None if settings.quick else (path, chi // 2)
    yield from against_peer(
        work, settings, ours, Peer("quimb", "quimb", with_quimb), (path, chi), 10, 1e-6, trial
    )


def ours(device: str, path: str, chi: int) -> Timed:
    state = tn.load(path, device)
    for size in (2, chi):  # the first warms up
        started = time.perf_counter()
        energy = tn.measure(state, MODEL, contraction="boundary_mps", chi=size).energy_per_site
    return Timed(time.perf_counter() - started, energy)


def with_quimb(path: str, chi: int) -> Timed:
    import quimb.tensor as qtn

    state = tn.load(path)
    rows, columns = state.lattice.shape
    arrays = [tensor.numpy() for tensor in state.tensors()]
    # quimb's first row is the lowest, so our up is its down.
    peps = qtn.PEPS([arrays[r * columns : (r + 1) * columns] for r in range(rows)], shape="ldrup")
    coupling = MODEL.pair_operators[1].real
    terms = {
        tuple(divmod(site, columns) for site in bond.sites): coupling
        for bond in state.lattice.bonds
    }
    for size in (2, chi):
        started = time.perf_counter()
        energy = peps.compute_local_expectation(terms, max_bond=size, normalized=True)
    return Timed(time.perf_counter() - started, float(energy) / (rows * columns))
