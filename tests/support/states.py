"""States and models without any symmetry that could hide a fault."""

from dataclasses import replace

import numpy as np
from support.dense import wave_function

from tnsp_gpu import Tensor
from tnsp_gpu.peps import PEPS, simple_update
from tnsp_gpu.physics import Model, Term


def generic_state(lattice, bond_dim, device, *, ansatz=PEPS, d=2, dtype="complex128", seed=0):
    """Normally distributed elements, and weights that have nothing to do with them."""
    generator = np.random.default_rng(seed)

    def like(node):
        real, imaginary = generator.standard_normal((2, *node.shape))
        values = real + 1j * imaginary if node.dtype.kind == "c" else real
        return Tensor(values, node.names, dtype=dtype, device=device)

    state = ansatz.random(lattice, bond_dim, phys_dim=d, dtype=dtype, device=device, seed=seed)
    weights = (
        Tensor(generator.uniform(0.5, 2, w.shape), w.names, dtype=w.dtype, device=device)
        for w in state.weights
    )
    return replace(state, nodes=tuple(map(like, state.nodes)), weights=tuple(weights))


def generic_model(*, spin=0.5, second_neighbours=False):
    """Complex, with fields, and changed by swapping the two sites of a pair."""
    terms = [Term(("Sx", "Sy"), 0.7), Term(("Sz", "Sx"), -0.9), Term(("Sz", "Sz"), 0.5)]
    terms += [Term(("Sy",), 0.3), Term(("Sz",), -0.4)]
    if second_neighbours:
        terms += [Term(("Sy", "Sz"), 0.6, 2), Term(("Sx", "Sx"), -0.4, 2)]
    return Model(terms, spin)


def last_sweep(state, model, **options):
    for sweep in simple_update(state, model, **options):
        last = sweep
    return last


def scaled_wave_function(state):
    return wave_function(state) * np.exp(state.log_scale)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
