"""The states that the benchmarks work on: Heisenberg ground states by simple update."""

from collections import deque
from pathlib import Path

import tnsp_gpu as tn
from tnsp_gpu.physics.product_states import neel

MODEL = tn.Model.heisenberg()


def ground_state(folder: Path, size: int, boundary: str, bond_dim: int) -> Path:
    """The file of a state whose bond weights decay as they do in real work."""
    path = folder / f"{boundary}-{size}-{bond_dim}.h5"
    if not path.exists():
        lattice = tn.Lattice("square", [size, size], boundary)
        state = tn.PEPS.product(lattice, neel(lattice, 0.5))
        sweeps = tn.simple_update(state, MODEL, tau=[0.1, 0.03], sweeps=40, bond_dim=bond_dim)
        deque(sweeps, maxlen=1)[0].state.save(path)
    return path


def neel_chain(length: int, device: str = "cpu") -> tn.MPS:
    spins = [[1, 0], [0, 1]] * (length // 2)
    return tn.MPS.product(tn.Lattice("chain", length), spins, device=device)


def quenched_chain(length: int, bond_dim: int) -> tn.MPS:
    """Néel order at t = 2.5, with full links. A random MPS is too close to a product for that."""
    sweeps = tn.tebd(neel_chain(length), MODEL, dt=0.1, sweeps=25, bond_dim=bond_dim)
    state = deque(sweeps, maxlen=1)[0].state
    if state.bond_dim < bond_dim:
        raise RuntimeError(f"the quench has filled links of only {state.bond_dim}")
    return state
