"""Monte Carlo sampling of a PEPS on an open square lattice, and optimisation by its gradient.

Liu, Dong, Han, Guo and He, PRB 95, 195154. A configuration of spins leaves one layer of the
network, whose value is the amplitude. Each Markov chain is one index of a batch leg, "chain".
"""

from tnsp_gpu.peps.sampling.chains import SamplingError
from tnsp_gpu.peps.sampling.gradient_descent import GradientSweep, gradient
from tnsp_gpu.peps.sampling.monte_carlo import SampledMeasurement

__all__ = ["GradientSweep", "SampledMeasurement", "SamplingError", "gradient"]
