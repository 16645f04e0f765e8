"""Wave functions, Hamiltonians and density matrices in plain NumPy and SciPy.

Of a lattice only `kind`, `size` and `boundary` are read (and a graph's pairs), and of a model only
`terms` and `spin`, so these are references that share no code with the package.
"""

from collections import defaultdict
from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh, expm_multiply

A, B, C = range(3)
# From (row, column, sublattice) to (row, column, sublattice), for the cell at the origin.
_BONDS = {
    "chain": [((0, 0, A), (0, 1, A))],
    "square": [((0, 0, A), (0, 1, A)), ((0, 0, A), (1, 0, A))],
    "triangular": [((0, 0, A), (0, 1, A)), ((0, 0, A), (1, 0, A)), ((0, 0, A), (1, 1, A))],
    "honeycomb": [((0, 0, A), (0, 0, B)), ((0, 0, B), (0, 1, A)), ((0, 0, B), (1, 0, A))],
    "kagome": [
        (triangle[first], triangle[second])
        for triangle in ([(0, 0, A), (0, 0, B), (0, 0, C)], [(0, 0, A), (0, -1, B), (-1, 0, C)])
        for first, second in ((A, B), (A, C), (B, C))
    ],
}
# In the complex plane, where one column is a step of 1: one row, and each sublattice's place.
_SIXTH = np.exp(1j * np.pi / 3)
_GEOMETRY = {
    "chain": (100j, [0]),
    "square": (1j, [0]),
    "triangular": (_SIXTH**2, [0]),
    "honeycomb": (_SIXTH, [0, (1 + _SIXTH) / 3]),
    "kagome": (_SIXTH, [0, 1 / 2, _SIXTH / 2]),
}


def bonds(lattice):
    """(first, second) for every bond, in the order of the first site's cell."""
    if lattice.kind == "graph":
        return [bond.sites for bond in lattice.bonds]
    return _translated(lattice, _BONDS[lattice.kind])


def second_neighbours(lattice):
    """By distance. The first site has the lower sublattice, or else the lower row or column."""
    row, places = _GEOMETRY[lattice.kind]
    sublattices, near = range(len(places)), range(-2, 3)
    distances = {
        ((0, 0, s), (r, c, t)): round(abs(r * row + c + places[t] - places[s]), 9)
        for s, t, r, c in product(sublattices, sublattices, near, near)
        if (s, 0, 0) < (t, r, c)
    }
    second = sorted(set(distances.values()))[1]
    return _translated(lattice, [link for link, length in distances.items() if length == second])


def site_count(lattice):
    if lattice.kind == "graph":
        return max(map(max, bonds(lattice))) + 1
    return int(np.prod(lattice.size)) * len(_GEOMETRY[lattice.kind][1])


def _translated(lattice, links):
    rows, columns = (1, *lattice.size)[-2:]
    row_boundary, column_boundary = ("open", *lattice.boundary)[-2:]
    per_cell = len(_GEOMETRY[lattice.kind][1])

    def site(r, c, sublattice):
        r = r if row_boundary == "open" else r % rows
        c = c if column_boundary == "open" else c % columns
        inside = 0 <= r < rows and 0 <= c < columns
        return (r * columns + c) * per_cell + sublattice if inside else None

    pairs = (
        (site(r, c, s), site(r + r2 - r1, c + c2 - c1, t))
        for r, c, ((r1, c1, s), (r2, c2, t)) in product(range(rows), range(columns), links)
    )
    return [pair for pair in pairs if None not in pair]


def spin_matrix(name, spin=0.5):
    m = np.arange(spin, -spin - 1, -1)
    plus = np.diag(np.sqrt((spin - m[1:]) * (spin + m[1:] + 1)), 1)
    x, y, z = (plus + plus.T) / 2, (plus - plus.T) / 2j, np.diag(m)
    matrices = {"Sx": x, "Sy": y, "Sz": z, "Sp": plus, "Sm": plus.T}
    return (matrices | {"X": 2 * x, "Y": 2 * y, "Z": 2 * z})[name]


def hamiltonian(lattice, model):
    """A sparse matrix, with site 0 as the slowest index; `.toarray()` makes it dense."""
    count, d = site_count(lattice), round(2 * model.spin + 1)
    local = defaultdict(complex)
    for operators, coefficient, distance in model.terms:
        matrices = [spin_matrix(op, model.spin) if isinstance(op, str) else op for op in operators]
        if coefficient:
            local[distance if len(matrices) == 2 else 0] += coefficient * reduce(np.kron, matrices)

    groups = {0: lambda _: [(site,) for site in range(count)], 1: bonds, 2: second_neighbours}
    basis = np.arange(d**count).reshape((d,) * count)
    total = sparse.csr_array((d**count, d**count))
    for distance, matrix in local.items():
        matrix = matrix if matrix.imag.any() else matrix.real
        rows, columns = matrix.nonzero()
        for sites in groups[distance](lattice):
            states = np.moveaxis(basis, sites, range(len(sites))).reshape(len(matrix), -1)
            values = matrix[rows, columns].repeat(states.shape[1])
            places = states[rows].ravel(), states[columns].ravel()
            total = total + sparse.csr_array((values, places), total.shape)
    return total


def ground_energy(lattice, model):
    """The total, by exact diagonalisation."""
    h = hamiltonian(lattice, model)
    if h.shape[0] <= 256:
        return np.linalg.eigvalsh(h.toarray())[0]
    start = np.random.default_rng(0).standard_normal(h.shape[0])
    return eigsh(h, 1, which="SA", v0=start, tol=1e-8, return_eigenvectors=False)[0]


def contracted(tensors, output):
    """The product of labelled tensors, taken one after the other in double precision."""
    result, names = np.ones(()), []
    for tensor in tensors:
        shared = [name for name in tensor.names if name in names]
        axes = [[legs.index(name) for name in shared] for legs in (names, tensor.names)]
        result = np.tensordot(result, tensor.numpy(), axes)
        names = [name for name in (*names, *tensor.names) if name not in shared]
    return result.transpose([names.index(name) for name in output])


def wave_function(state):
    """One axis for each site. It is not normalised, and `log_scale` is left out."""
    tensors = state.tensors()
    return contracted(tensors, [tensor.names[-1] for tensor in tensors])


def evolved(psi, lattice, model, z):
    """exp(−z H) psi."""
    return expm_multiply(-z * hamiltonian(lattice, model), psi.ravel()).reshape(psi.shape)


def energy(psi, lattice, model):
    """The total."""
    vector = psi.ravel() / np.linalg.norm(psi)
    return np.vdot(vector, hamiltonian(lattice, model) @ vector).real


def density_matrix(psi, sites):
    """Of trace 1. The rows count the ket's indices of `sites`, in C order."""
    ket = np.moveaxis(psi, sites, range(len(sites))).reshape(psi.shape[0] ** len(sites), -1)
    ket = ket / np.linalg.norm(ket)
    return ket @ ket.conj().T
