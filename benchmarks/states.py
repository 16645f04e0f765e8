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
