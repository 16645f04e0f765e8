"""Product states to start from, as one row of amplitudes for each site."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.physics.lattice import Lattice
from tnsp_gpu.physics.models import Model, Term
from tnsp_gpu.physics.operators import Matrix, spin_operator

Vectors = NDArray[Any]

_PERIODS = (2, 3, 4, 6)
_MAX_ITERATIONS = 200
_SEARCH_BUDGET = 50_000  # site updates for one start


def polarised(lattice: Lattice, spin: float) -> Vectors:
    return _tilted([0.0] * lattice.site_count, spin)


def neel(lattice: Lattice, spin: float) -> Vectors:
    """Site 0 up and its neighbours down; on lattices of triangles, at 120° in the xz plane."""
    return _tilted(lattice.neel_pattern(), spin)


def best_product_state(lattice: Lattice, model: Model, *, real: bool, seed: int = 0) -> Vectors:
    """The lowest of the mean-field solutions reached from ordered and from random starts.

    Of equally good states the first is taken, so order along z wins where the model allows it.
    """
    return _lowest(lattice, model, real, seed)[0]


def with_noise(vectors: Vectors, noise: float, seed: Sequence[int]) -> Vectors:
    """Each site gets a random vector of about the length `noise` added."""
    added = _gaussian(np.random.default_rng(seed), vectors.shape, vectors.dtype.kind != "c")
    noisy: Vectors = vectors + noise / vectors.shape[1] ** 0.5 * added
    noisy /= np.linalg.norm(noisy, axis=1, keepdims=True)
    return noisy


@lru_cache(maxsize=8)
def mean_field_energy(lattice: Lattice, model: Model, *, real: bool = False) -> float:
    """The energy per site of the best product state."""
    return _lowest(lattice, model, real, seed=0)[1] / lattice.site_count


def best_cell(lattice: Lattice, model: Model) -> tuple[float, list[int]]:
    """Of an infinite lattice's own unit cell and a few others, that with the lowest product state.

    It gives the energy per site and the size. Of equally good cells it takes the first.
    """
    lowest, best = mean_field_energy(lattice, model), list(lattice.size)
    for period in _PERIODS:
        if any(length % period for length in lattice.size):
            size = [period] * len(lattice.size)
            energy = mean_field_energy(Lattice(lattice.kind, size, "infinite"), model)
            if energy < lowest - 1e-4 * model.energy_scale:
                lowest, best = energy, size
    return lowest, best


@lru_cache(maxsize=8)
def is_frustrated(kind: str, model: Model) -> bool:
    """Whether no product state on a lattice of triangles is the best one for each of its bonds."""
    bulk = Lattice(kind, [3, 3], "infinite")
    chains = len(bulk.ends[0]) / 2  # that cross at each site
    couplings = [term for term in model.terms if len(term.operators) == 2 and term.range == 1]
    near, alone = (
        Model([*couplings, Term((model.site_operator / share,))], model.spin)
        for share in (1, chains)
    )
    unfrustrated = chains * mean_field_energy(Lattice("chain", [2], "infinite"), alone)
    return mean_field_energy(bulk, near) > unfrustrated + 1e-4 * model.energy_scale


def _gaussian(generator: "np.random.Generator", shape: Sequence[int], real: bool) -> Vectors:
    values = generator.standard_normal(shape)
    return values if real else values + 1j * generator.standard_normal(shape)


def _lowest(lattice: Lattice, model: Model, real: bool, seed: int) -> tuple[Vectors, float]:
    field, margin = _MeanField(lattice, model._reduced, real), 1e-9 * lattice.site_count
    best, lowest = polarised(lattice, model.spin), np.inf
    for start in _starts(lattice, model, real, np.random.default_rng(seed)):
        vectors, energy = field.relax(start, margin / 100)
        if energy < lowest - margin:
            best, lowest = vectors, energy
    return best, lowest * model.energy_scale + model._constant(lattice)


def _starts(
    lattice: Lattice, model: Model, real: bool, generator: "np.random.Generator"
) -> Iterator[Vectors]:
    patterns = []
    with suppress(ValueError):  # the unit cell cannot hold it
        patterns.append(lattice.neel_pattern())
    rows = [lattice.position(site)[0] for site in range(lattice.site_count)]
    patterns += [[0.0] * len(rows), [row % 2 / 2 for row in rows]]
    ordered = [_tilted(pattern, model.spin) for pattern in patterns]
    yield from ordered

    # Order along an axis may be a saddle point, as in a field. Turn it as a whole.
    turn = np.linalg.qr(_gaussian(generator, [model.dimension] * 2, real))[0]
    yield from (vectors @ turn for vectors in ordered)
    for _ in range(4 if len(rows) * _MAX_ITERATIONS <= _SEARCH_BUDGET else 0):
        vectors = _gaussian(generator, (len(rows), model.dimension), real)
        yield vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _tilted(turns: Sequence[float], spin: float) -> Vectors:
    """The highest-weight state, rotated about y."""
    values, basis = np.linalg.eigh(spin_operator("Sy", spin))
    phases = np.exp(-2j * np.pi * np.outer(turns, values))
    vectors: Vectors = ((phases * basis[0].conj()) @ basis.T).real
    vectors[np.abs(vectors) < 1e-14] = 0
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors


class _MeanField:
    """A site's state is its moments: the matrix of products of its amplitudes, as one row."""

    def __init__(self, lattice: Lattice, model: Model, real: bool) -> None:
        self.model, self.real = model, real
        count, d = lattice.site_count, model.dimension
        self.couplings: list[tuple[NDArray[np.intp], Matrix]] = []
        """Each site's partners of one kind, and the map from their moments to its field."""
        self.inertia = np.zeros(count)
        coupled: list[list[int]] = [[] for _ in range(count)]
        for distance, operator in model.pair_operators.items():
            onto_second = operator.reshape(d, d, d, d).swapaxes(1, 2).reshape(d * d, d * d)
            for side, response in enumerate((onto_second.T, onto_second)):
                partners: list[list[int]] = [[] for _ in range(count)]
                for pair in lattice.pairs(distance):
                    partners[pair.sites[side]].append(pair.sites[1 - side])
                    coupled[pair.sites[side]].append(pair.sites[1 - side])
                # In a small unit cell a site feels its own copies, and would overshoot.
                copies = np.array([others.count(site) for site, others in enumerate(partners)])
                self.inertia += copies * np.linalg.norm(response, 2)
                width = max(map(len, partners))
                padded = [others + [count] * (width - len(others)) for others in partners]
                self.couplings.append((np.array(padded, np.intp), response))

        # Sites of one class are not coupled, so each can take its best state at the same time.
        classes: list[int] = []
        for site, others in enumerate(coupled):
            taken = {classes[other] for other in others if other < site}
            classes.append(min(set(range(len(taken) + 1)) - taken))
        self.classes = [np.flatnonzero(np.equal(classes, c)) for c in range(max(classes) + 1)]

    def relax(self, vectors: Vectors, tolerance: float) -> tuple[Vectors, float]:
        energy = self._energy(vectors)
        for _ in range(min(max(_SEARCH_BUDGET // len(vectors), 5), _MAX_ITERATIONS)):
            trial = vectors.astype(float if self.real else complex)
            for sites in self.classes:
                own = trial[sites, :, None] * trial[sites, None, :].conj()
                fields = self.model.site_operator + self._pair_fields(trial, sites)
                fields -= self.inertia[sites, None, None] * own
                trial[sites] = np.linalg.eigh(fields.real if self.real else fields)[1][:, :, 0]
            trial_energy = self._energy(trial)
            if trial_energy > energy - tolerance:
                break
            vectors, energy = trial, trial_energy
        return vectors, energy

    def _pair_fields(self, vectors: Vectors, sites: NDArray[np.intp]) -> Vectors:
        """The operator that each of `sites` feels from its neighbours."""
        count, d = vectors.shape
        moments = np.zeros((count + 1, d * d), vectors.dtype)  # the last row is for the padding
        moments[:count] = (vectors.conj()[:, :, None] * vectors[:, None, :]).reshape(count, -1)
        fields = np.zeros((len(sites), d * d), complex)
        for partners, response in self.couplings:
            fields += moments[partners[sites].T].sum(axis=0) @ response
        return fields.reshape(-1, d, d)

    def _energy(self, vectors: Vectors) -> float:
        fields = self._pair_fields(vectors, np.arange(len(vectors)))
        operators = self.model.site_operator + fields / 2
        return float(np.einsum("si,sij,sj->", vectors.conj(), operators, vectors).real)
