"""Sums over all configurations, in place of samples."""

from itertools import product

import numpy as np
from support import dense

import tnsp_gpu as tn
from tnsp_gpu.peps.sampling.amplitudes import amplitude_tables
from tnsp_gpu.peps.sampling.estimators import Estimators
from tnsp_gpu.peps.sampling.single_layer import Batch, SingleLayer


def conserving_model(*, spin=0.5, second_neighbours=False):
    """Complex, with a field, and changed by swapping the two sites of a pair."""
    terms = [tn.Term(("Sp", "Sm"), 0.4 + 0.3j), tn.Term(("Sm", "Sp"), 0.4 - 0.3j)]
    terms += [tn.Term(("Sz", "Sz"), 0.8), tn.Term(("Sz",), -0.3)]
    if second_neighbours:
        terms += [tn.Term(("Sp", "Sm"), 0.2j, 2), tn.Term(("Sm", "Sp"), -0.2j, 2)]
    return tn.Model(terms, spin)


def configurations(state):
    return np.array(list(product(range(state.phys_dim), repeat=state.lattice.site_count)))


def projected(state, sector):
    """The dense wave function, with only the configurations of that total Sz."""
    psi = dense.wave_function(state)
    if sector is None:
        return psi
    totals = ((state.phys_dim - 1) / 2 - configurations(state)).sum(1)
    return psi * (totals == sector).reshape(psi.shape)


def all_tables(state, model, chi):
    """The tables of every configuration, and their local energies."""
    spins, estimators = configurations(state), Estimators(state.lattice, model, 0, False)
    batch = Batch(SingleLayer(state.lattice, state.nodes, chi, state.dtype), spins)
    tables = amplitude_tables(batch, estimators.pairs, derivatives=True)
    return tables, estimators.energies(tables.values, spins)
