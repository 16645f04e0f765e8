"""Every number in DMRG that experience chose.

Energies are per site, in units of the model's scale. A `change` is that of the last sweep.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    # When sweeps have settled, unless the caller gives a tolerance
    open_resolution: float = 1e-10
    lengths: tuple[int, int] = (10, 100)  # between them, a shorter line affords more digits
    ring_resolution: float = 1e-7
    fine_ring_resolution: float = 1e-9  # for gains that do not take many sweeps
    share_of_truncation: float = 0.3  # a change below this share of its error is of no use

    # How bonds grow
    first_open_bond: int = 8
    first_ring_bond: int = 2
    disturbance: float = 0.03  # of each element of a product state
    ring_growth_noise: float = 0.01
    full_sweeps: int = 2  # bonds are full so many sweeps before the last
    spare_vectors: int = 2  # kept beyond those with weight, to take up something new
    noise_share: float = 0.1  # of the change, added to the density matrix
    largest_noise: float = 1e-3

    # The local solver on an open line. Residuals go as the root of an energy.
    lanczos_steps: int = 24
    reduction: float = 0.25  # of a residual. The neighbours change too, so more would be wasted.
    full_reduction: float = 1e-6  # as far as steps in single precision go
    residual_share: float = 0.003  # of the root of the change
    largest_residual: float = 3e-5
    floor_share: float = 0.1  # of the root of the resolution
    largest_floor: float = 1e-5
    rounding: int = 30  # the error of a local result, in units of epsilon
    unresolved: int = 50  # the change that a residual may hide, in units of its square

    # The local solver on a ring
    null_norm: float = 1e-11  # of the largest eigenvalue of N_eff; H_eff keeps five digits there
    ring_applications: int = 60
    ring_residual_share: float = 1e-3  # of the root of the change
    ring_residuals: tuple[float, float] = (1e-10, 1e-4)

    # Restarts
    patience: int = 8  # sweeps, after which even a state that has not settled is challenged
    trial_sweeps: int = 8
    half_sweeps: int = 3  # for a state that was cut to make room for its image
    hope: int = 10  # a trial ends once it lags by so many times its change
    gain_of_truncation: int = 3  # what any sum of two states wins, in units of their error
    product_margin: int = 100  # by which a product state has to win, in units of epsilon
    symmetric_overlap: float = 0.995
    same_overlap: float = 0.999


TUNING = Tuning()
