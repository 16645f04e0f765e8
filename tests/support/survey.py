"""Random small ground-state jobs, and their energies by exact diagonalisation."""

import numpy as np
from support import dense

import tnsp_gpu as tn

_CYLINDER = ["open", "periodic"]
# Kind, sizes and boundaries. No lattice has more than 12 sites.
_LATTICES = [
    ("chain", [[n] for n in range(4, 13)], ["open", "periodic"]),
    ("chain", [[n] for n in range(4, 13)], ["open", "periodic"]),
    ("square", [[2, 2], [2, 3], [2, 4], [3, 3], [3, 4], [2, 5]], ["open", "periodic", _CYLINDER]),
    ("square", [[2, 2], [2, 3], [2, 4], [3, 3], [3, 4], [1, 7]], ["open"]),
    ("triangular", [[2, 2], [2, 3], [3, 3], [2, 4], [3, 4]], ["open", "open", _CYLINDER]),
    ("honeycomb", [[1, 3], [2, 2], [2, 3]], ["open", _CYLINDER]),
    ("kagome", [[1, 2], [1, 3], [2, 2]], ["open"]),
]


def random_job(seed):
    generator = np.random.default_rng(seed)

    def pick(*options):
        return options[generator.integers(len(options))]

    def number(low, high):
        return round(float(generator.uniform(low, high)), 2)

    kind, sizes, boundaries = pick(*_LATTICES)
    table = {"kind": kind, "size": pick(*sizes), "boundary": pick(*boundaries)}
    lattice = tn.Lattice(**table)
    is_ring = kind == "chain" and table["boundary"] == "periodic"
    planar = "pess" if kind == "kagome" else "peps"
    ansatz = pick("mps", planar, "periodic_mps" if is_ring else pick("mps", "peps", planar))

    model = pick(
        {"name": "heisenberg", "h": pick(0, number(0, 4))},
        {"name": "heisenberg", "J": pick(1, 1, -1), "delta": number(-2, 3), "h": number(0, 3)},
        {"name": "heisenberg", "delta": number(-2, 3)},
        {"name": "ising", "J": pick(1, 1, -1), "h": number(0, 5)},
        {"name": "custom", "term": _random_terms(number)},
    )
    if model["name"] == "heisenberg":
        if kind in ("chain", "square") and generator.random() < 0.3:
            model["J2"] = number(-0.5, 1)
        if lattice.site_count <= 8 and generator.random() < 0.2:
            model["spin"] = 1

    bond_dim = {"mps": pick(4, 8, 16, 32, 64), "periodic_mps": pick(4, 6, 8)}.get(ansatz)
    state = {
        "ansatz": ansatz,
        "bond_dim": bond_dim or pick(2, 3, 4, 8 if kind == "chain" else 3),
        "init": pick("product", "neel", "up", "random"),
        "seed": int(generator.integers(100)),
    }
    job = {"lattice": table, "model": model, "state": state}
    if generator.random() < 0.3:
        times = pick({}, {}, {"tau": [0.1, 0.02], "sweeps": 200}, {"tau": 0.05, "sweeps": 30})
        job["step"] = [{"method": "simple_update", **times}, {"method": "measure"}]
    return job


def _random_terms(number):
    """Anisotropic exchange with a Dzyaloshinskii-Moriya term, in a tilted field."""
    twist = number(-0.5, 0.5)
    terms = [([name, name], number(-1, 1)) for name in ("Sx", "Sy", "Sz")]
    terms += [(["Sx", "Sy"], twist), (["Sy", "Sx"], -twist)]
    terms += [([name], number(-1, 1)) for name in ("Sx", "Sz")]
    return [{"operators": operators, "coefficient": value} for operators, value in terms]


def exact_energy(job):
    keys = dict(job["model"])
    name = keys.pop("name")
    if name == "custom":
        model = tn.Model(tn.Term(**term) for term in keys["term"])
    else:
        model = getattr(tn.Model, name)(**keys)
    return float(dense.ground_energy(tn.Lattice(**job["lattice"]), model))
