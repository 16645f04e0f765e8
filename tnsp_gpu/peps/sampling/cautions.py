"""The signs that a sampled value or its error bar is not to be trusted, each with its cure."""

from collections.abc import Iterator

from tnsp_gpu.peps.sampling.chains import TRUSTED_MISMATCH
from tnsp_gpu.peps.sampling.statistics import RunningSums

_LOW_ACCEPTANCE, _FEW_MOVES = 0.05, 100  # the second for each bond, over all chains
_CONTRACT = 'measure by contraction "exact", or by "boundary_mps" before any sampling'


def mixing_cautions(
    sums: RunningSums,
    stuck: int,
    acceptance: float,
    correlation_time: float,
    bonds: int,
    warm_up: int,
) -> Iterator[str]:
    """The worst sign that the chains explore too little, and a drift.

    `stuck` counts the chains that never moved, if they are too many, and is otherwise 0.
    """
    moves = int(sums.changes.sum())
    doubt = "so the errors may be larger than they say"
    if stuck:
        yield f"{stuck} of {len(sums.changes)} chains hardly move, {doubt}; {_CONTRACT}"
    elif acceptance < _LOW_ACCEPTANCE and moves < _FEW_MOVES * bonds:
        yield (
            f"the chains accepted only {moves} moves, {acceptance:.1e} of those offered, {doubt}; "
            f"raise samples, or {_CONTRACT}"
        )
    elif correlation_time > warm_up / 2:
        yield (
            f"the chains remember their energy for {correlation_time:.0f} sweeps and warmed up for "
            f"{warm_up}, {doubt}; raise samples, or {_CONTRACT}"
        )
    if sums.drifts():
        yield "the sampled energy still drifts between the halves of the run; raise samples"


def amplitude_cautions(amplitude_error: float, chi: int) -> Iterator[str]:
    if not amplitude_error < TRUSTED_MISMATCH:
        yield (
            f"chi = {chi} is too small for this state: the sampled amplitudes are uncertain by "
            f"{amplitude_error:.0%}; raise chi"
        )
