"""The settings of a descent along the gradient, and what it takes."""

from math import inf
from typing import NamedTuple

from tnsp_gpu.networks import Cost
from tnsp_gpu.peps.sampling import budget
from tnsp_gpu.peps.sampling.chains import STREAM_CHAINS
from tnsp_gpu.peps.sampling.estimators import sampled_pairs
from tnsp_gpu.peps.sampling.forecast import solve_cost
from tnsp_gpu.peps.sampling.jacobian import PANEL_WIDTH
from tnsp_gpu.peps.sampling.optimisers import DEFAULT_RATES
from tnsp_gpu.peps.sampling.start import check_sector
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.peps.update.forecast import update_cost
from tnsp_gpu.physics import Model
from tnsp_gpu.spelling import choose
from tnsp_gpu.units import require_count

DEFAULT_SWEEPS, DEFAULT_SAMPLES = 200, 1024

_RETAINED_FROM = 20_000_000  # bytes; less is within the slack of a job's plan
_CHI_FACTOR, _LEAST_CHI = 2, 8


class GradientPlan(NamedTuple):
    sampling: budget.SamplingPlan
    bond_dim: int
    sweeps: int
    optimizer: str
    rate: float
    sector: float | None
    seed: tuple[int, ...]
    cost: Cost


def plan_gradient(
    shape: StateShape,
    model: Model,
    resources: budget.Resources,
    *,
    bond_dim: int,
    sweeps: int,
    samples: int,
    chi: int | None,
    rate: float | None,
    optimizer: str,
    sector: float | None,
    seed: tuple[int, ...],
) -> GradientPlan:
    """For a state of this `shape`, grown to `bond_dim`. Each sample has a chain of its own."""
    budget.require_samplable(shape.ansatz, shape.lattice)
    require_count("bond_dim", bond_dim)
    check_sector(sector, shape.sector, shape.lattice, model)
    if bond_dim < shape.bond_dim:
        raise ValueError(
            f"the gradient can grow the bonds, but not cut them from {shape.bond_dim} to "
            f"{bond_dim}; do that by a simple update first"
        )
    shape = shape._replace(largest=(bond_dim,) * len(shape.largest), uneven=())
    optimizer = choose(optimizer, DEFAULT_RATES, "optimizer")
    for name, value in (
        ("sweeps", sweeps),
        ("samples", samples),
        ("chi", 1 if chi is None else chi),
    ):
        require_count(name, value)
    require_count("seed", seed[0], 0)
    if rate is not None and not 0 < rate < inf:
        raise ValueError(f"rate must be above 0, not {rate}")
    if shape.sector is not None and not model.conserves_sz:
        raise ValueError(
            "the state is projected on a total Sz, which this model does not conserve; "
            "start from a state without a sector"
        )
    chains = max(-(-samples // STREAM_CHAINS), 2) * STREAM_CHAINS
    chi = chi or budget.default_chi(shape, _CHI_FACTOR, _LEAST_CHI)
    itemsize, elements = budget.sampling_dtype(shape, chi).itemsize, shape.site_elements()
    parameters = sum(elements) * shape.phys_dim
    own = budget.own_chains(chains, resources)
    derivatives = own * sum(elements) * itemsize
    held = derivatives + 8 * shape.state_bytes
    afterwards, solving = own * max(elements) * itemsize, 0
    if optimizer == "sr":
        side, other = sorted((chains, parameters))
        panel = side * min(max(PANEL_WIDTH, max(elements) * shape.phys_dim), other) * itemsize
        solve = solve_cost(side, shape.in_double_precision().dtype, resources.device)
        # No trace can make the metric, since that takes arrays of all the chains on the host.
        copies, square = 2 + shape.is_complex + (resources.ranks > 1), side**2 * itemsize
        afterwards = max(solve.peak_bytes, 2 * square + max(copies * panel, square))
        solving = solve.flops + side**2 * other * shape.flops_per_product // 2
    # The derivatives are made a batch at a time and then joined. The allocator keeps those pieces.
    afterwards += derivatives * (derivatives > _RETAINED_FROM)
    pairs = len(sampled_pairs(shape.lattice, model, 0))
    advice = 'Lower samples, chi or bond_dim, use optimizer = "sign", or allow more memory.'
    extra = budget.ExtraMemory(throughout=held, afterwards=afterwards)
    sampling = budget.plan_sampling(shape, chi, chains, pairs, resources, extra, advice)
    passes = sweeps + 1 + budget.warm_up_sweeps(shape.lattice) // 2
    cost = Cost(
        passes * chains * sampling.cost.flops + sweeps * solving,
        max(sampling.cost.peak_bytes, update_cost(shape, model, 2, resources.device).peak_bytes),
    )
    rate = rate or DEFAULT_RATES[optimizer]
    return GradientPlan(sampling, shape.bond_dim, sweeps, optimizer, rate, sector, seed, cost)
