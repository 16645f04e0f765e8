"""From samples to the direction of the next step, which the rate then scales.

Every site tensor has norm 1. `residuals` are the local energies less their mean, in the scale of
the Jacobian's rows and in units of the model's energy scale.
"""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from tnsp_gpu.peps.sampling.jacobian import PARAMETER, Jacobian, flattened, unflattened
from tnsp_gpu.peps.sampling.single_layer import CHAIN
from tnsp_gpu.tensor import Tensor, random
from tnsp_gpu.tensor.distributions import Seed
from tnsp_gpu.tensor.linalg.functions import solve_shifted

DEFAULT_RATES = {"sr": 0.35, "sign": 0.005}

SHIFT = 0.03
"""Of the metric's trace over the samples: what they cannot tell from noise is damped."""

_LEAST_SHIFT = 1e-4  # well above the rounding of single precision


def reconfigured(jacobian: Jacobian, residuals: NDArray[Any]) -> Tensor:
    """Stochastic reconfiguration: the change of the parameters that best mimics imaginary time.

    It minimises |J x − residuals|² + shift |x|², through the smaller of J J† and J† J.
    """
    if jacobian.samples < jacobian.parameters:
        right_side = Tensor(residuals, CHAIN, device=jacobian.device)
        solution = solved(jacobian.sample_gram(), right_side, jacobian.samples)
        return jacobian.adjoint_times(solution.numpy())
    force = jacobian.adjoint_times(residuals)
    return solved(jacobian.parameter_gram(), force, jacobian.samples).astype(jacobian.dtype)


def solved(gram: Tensor, right_side: Tensor, samples: int) -> Tensor:
    trace = abs(gram.trace({0: 1}).item())
    return solve_shifted(gram, right_side, max(SHIFT * trace / samples, _LEAST_SHIFT))


def random_signs(
    jacobian: Jacobian, residuals: NDArray[Any], nodes: Sequence[Tensor], seed: Seed
) -> Tensor:
    """The rule of Liu et al.: the gradient's sign, times a random share of the largest element."""
    gradient = jacobian.adjoint_times(residuals)
    moduli = abs(gradient)
    shares = random({PARAMETER: moduli.size}, dtype=moduli.dtype, device=moduli.device, seed=seed)
    parts = unflattened(gradient * moduli.reciprocal() * shares, nodes)
    return flattened([part * node.max() for part, node in zip(parts, nodes, strict=True)])
