"""Matrix product states and models without any symmetry, for tests."""

from collections import deque

import numpy as np
from support import dense

import tnsp_gpu as tn
from tnsp_gpu.physics.product_states import neel

HEISENBERG = tn.Model.heisenberg()
_TERMS = [
    tn.Term(("Sx", "Sy"), 0.7),
    tn.Term(("Sz", "Sx"), -0.4),
    tn.Term(("Sy", "Sy"), 1.0),
    tn.Term(("Sy",), 0.2),
    tn.Term(("Sz",), 0.3),
]
SKEW = tn.Model(_TERMS)
FAR_SKEW = tn.Model([*_TERMS, tn.Term(("Sz", "Sy"), 0.3, 2)])


def chain(length, boundary="open"):
    return tn.Lattice("chain", length, boundary)


def label(value):
    """A short name for a test's parameter."""
    return repr(value) if isinstance(value, tn.Lattice) else None


def last(records):
    return deque(records, maxlen=1)[0]


def neel_state(lattice, device, kind=tn.MPS, dtype=None):
    return kind.product(lattice, neel(lattice, 0.5), dtype=dtype, device=device)


def generic(lattice, bond_dim, device, kind=tn.MPS, dtype="complex128"):
    """Normally distributed elements, which are far from any product state."""
    state = kind.random(lattice, bond_dim, dtype=dtype, device=device)
    nodes = [
        tn.random(n.shape, n.names, dtype=dtype, device=device, seed=seed, distribution="normal")
        for seed, n in enumerate(state._along_line())
    ]
    return kind._on_line(state._line, nodes)


def amplitudes(state):
    """With the factor that `log_scale` holds."""
    return dense.wave_function(state) * np.exp(state.log_scale)


def values_on_sites(psi, operator):
    matrix = dense.spin_matrix(operator)
    return [np.trace(dense.density_matrix(psi, [n]) @ matrix).real for n in range(psi.ndim)]


def entropy(psi, sites):
    weights = np.linalg.eigvalsh(dense.density_matrix(psi, list(sites)))
    weights = weights[weights > 1e-15]
    return -weights @ np.log(weights)
