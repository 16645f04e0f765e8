"""Infinite states whose observables are known from outside."""

from itertools import permutations
from math import comb

import numpy as np

CRITICAL_BETA = np.log(1 + np.sqrt(2)) / 2


def ising_array(beta):
    """The PEPS whose squared amplitudes are the classical Ising model's Boltzmann weights."""
    values, vectors = np.linalg.eigh(np.exp(beta / 2 * np.array([[1, -1], [-1, 1]])))
    root = vectors * np.sqrt(values)
    return np.einsum("sl,su,sr,sd->lurds", root, root, root, root)


def regauged(lattice, arrays, seed, condition=None):
    """The same state, with a random complex matrix and its inverse on every bond."""
    generator = np.random.default_rng(seed)
    arrays = list(arrays)
    for bond in lattice.bonds:
        ends = [(bond.first, bond.first_leg), (bond.second, bond.second_leg)]
        axes = [lattice.legs(site).index(leg) for site, leg in ends]
        size = arrays[bond.first].shape[axes[0]]
        gauge = generator.normal(size=(size, size)) + 1j * generator.normal(size=(size, size))
        if condition is not None:
            u, _, v = np.linalg.svd(gauge)
            gauge = u * np.geomspace(1, condition, size) @ v
        for (site, _), axis, matrix in zip(
            ends, axes, (gauge, np.linalg.inv(gauge).T), strict=True
        ):
            arrays[site] = np.moveaxis(np.tensordot(arrays[site], matrix, (axis, 0)), -1, axis)
    return arrays


def moment(measurement, site=0):
    return np.linalg.norm([measurement.expectation(name)[site] for name in ("Sx", "Sy", "Sz")])


def rvb_arrays(long_bonds=0.0):
    """The two sublattices of the square lattice's RVB state. State 2 of a bond is empty.

    With `long_bonds`, a singlet may also pass through a site on its way to a further one.
    """
    empty = np.eye(3)[2]
    passing = np.array([[0, 1.0, 0], [-1, 0, 0], [0, 0, 0]])
    ends = np.eye(3)[:, :2]
    array = np.zeros((3, 3, 3, 3, 2))
    for legs in permutations(range(4)):
        order = (*legs, 4)
        array += np.einsum("ap,b,c,d->abcdp", ends, empty, empty, empty).transpose(order) / 6
        if legs.index(0) < legs.index(1) < legs.index(2):
            three = np.einsum("ap,bc,d->abcdp", ends, passing, empty)
            three -= np.einsum("cp,ab,d->abcdp", ends, passing, empty)
            array += long_bonds * three.transpose(order)
    return array, array @ np.array([[0, 1.0], [-1, 0]])


def aklt_arrays(lattice):
    """A singlet on every bond, and each site's spins 1/2 projected on their largest total."""
    arrays = []
    for ends, site in zip(lattice.ends, range(lattice.site_count), strict=True):
        count = len(ends)
        array = np.zeros((2,) * count + (count + 1,))
        for spins in np.ndindex(array.shape[:-1]):
            array[(*spins, sum(spins))] = comb(count, sum(spins)) ** -0.5
        for end in ends:
            if end.is_first:
                axis = lattice.legs(site).index(end.leg)
                array = np.moveaxis(np.tensordot(array, [[0, 1], [-1, 0]], (axis, 0)), -1, axis)
        arrays.append(array)
    return arrays
