"""Lattices, operators and models, as data on the host."""

from tnsp_gpu.physics.lattice import Bond, Lattice
from tnsp_gpu.physics.models import Model, Term
from tnsp_gpu.physics.observables import DensityMatrices
from tnsp_gpu.physics.operators import spin_operator

__all__ = ["Bond", "DensityMatrices", "Lattice", "Model", "Term", "spin_operator"]
