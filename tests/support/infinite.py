"""Infinite states whose observables are known from outside."""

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
