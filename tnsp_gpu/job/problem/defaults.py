"""The steps and values that a job leaves to us."""

import numpy as np
from msgspec.structs import replace

from tnsp_gpu.job.input.schema import (
    Dmrg,
    Evolution,
    JobError,
    Measure,
    SimpleUpdate,
    StateTable,
    Step,
    Tebd,
    Thermal,
    error_context,
    in_real_time,
)
from tnsp_gpu.networks import State
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.physics.product_states import is_frustrated, mean_field_energy
from tnsp_gpu.physics.symmetries import ANY_ANGLE, is_invariant
from tnsp_gpu.physics.trotter import Schedule
from tnsp_gpu.spelling import suggestion
from tnsp_gpu.tensor import DTypeError
from tnsp_gpu.tensor.dtypes import complex_dtype, resolve_dtype

TRIANGLE_LATTICES = ("triangular", "kagome")
_STATE_DTYPES = ("float32", "float64", "complex64", "complex128")
_SWEEPS = 100
_RESTARTS = 2
_SEARCH_BOND_DIM, _SEARCH_CHAIN_BOND_DIM = 2, 16
_SEARCH_TOLERANCE, _TOLERANCE = 1e-4, 1e-6
_ROUGH_TOLERANCE = 1e-5  # above the rounding of single precision
_SAMPLE_SITES = 108
# In units of the inverse of the model's energy scale.
_SEARCH_TAU, _THERMAL_TAU = 0.1, 0.05
_FINAL_TAUS = (0.1, 0.03, 0.01)
_SHORT_TAU, SHORT_TIME = 0.02, 1.2


def default_ansatz(lattice: Lattice) -> str:
    return {"chain": "mps", "kagome": "pess"}.get(lattice.kind, "peps")


def default_steps(
    state: StateTable, lattice: Lattice, model: Model, loaded: State | None
) -> list[Step]:
    if state.bond_dim is None:
        if loaded is None:
            raise JobError("state needs the key 'bond_dim'")
        return [Measure()]
    is_line = state.ansatz not in ("peps", "pess")
    if is_line and not lattice.is_infinite:
        return [Dmrg(), Measure()]

    if is_unstable(state, lattice, model, state.bond_dim):
        sweeps = round(SHORT_TIME / _SHORT_TAU)
        short = SimpleUpdate(tau=scaled(_SHORT_TAU, model), sweeps=sweeps, tolerance=_TOLERANCE)
        return [replace(short, restarts=int(state.init not in ("product", None))), Measure()]
    search = search_step(state, lattice, model)
    steps: list[Step] = [replace(search, restarts=_RESTARTS)] if loaded is None else []
    smallest = size = (search.bond_dim or 1) if loaded is None else loaded.bond_dim
    # Bonds grow in stages: at full size from the start they can fill up with useless loops.
    while is_planar(state, lattice) and (size := size + max(size // 3, 1)) < state.bond_dim:
        steps.append(replace(search, bond_dim=size))
    tolerance = _TOLERANCE if np.finfo(_dtype_name(state, loaded)).bits == 64 else _ROUGH_TOLERANCE
    last = type(search)(sweeps=_most_sweeps(state, lattice), tolerance=tolerance)
    if has_frustrated_triangles(state, lattice, model):
        # Trotter's error makes 120° order precess for ever, at a rate that grows with the step.
        steps += [replace(search, bond_dim=state.bond_dim)] * (state.bond_dim > smallest)
        taus = [scaled(tau, model) for tau in _FINAL_TAUS[1:]]
        last = replace(last, tau=taus, tolerance=_ROUGH_TOLERANCE)
    return [*steps, last, Measure()]


def search_step(state: StateTable, lattice: Lattice, model: Model) -> SimpleUpdate | Tebd:
    """A quick evolution with small bonds, which finds the phase that a start leads to."""
    small = _SEARCH_BOND_DIM if is_planar(state, lattice) else _SEARCH_CHAIN_BOND_DIM
    return (SimpleUpdate if state.ansatz in ("peps", "pess") else Tebd)(
        tau=scaled(_SEARCH_TAU, model),
        sweeps=_most_sweeps(state, lattice) // (3 if is_planar(state, lattice) else 1),
        tolerance=_SEARCH_TOLERANCE,
        bond_dim=min(small, state.bond_dim or 1),
    )


def _most_sweeps(state: StateTable, lattice: Lattice) -> int:
    return 1500 if is_planar(state, lattice) else 3000  # a gapless chain cools slowly


def is_planar(state: StateTable, lattice: Lattice) -> bool:
    """Whether the network extends in two dimensions."""
    return state.ansatz in ("peps", "pess") and lattice._most_neighbours > 2


def has_frustrated_triangles(state: StateTable, lattice: Lattice, model: Model) -> bool:
    has_triangles = lattice.kind in TRIANGLE_LATTICES and is_planar(state, lattice)
    return has_triangles and is_frustrated(lattice.kind, model)


def is_unstable(state: StateTable, lattice: Lattice, model: Model, bond_dim: int) -> bool:
    """Around a triangle of bonds, two routes lead to the same state, and the weights see one."""
    is_large = state.ansatz == "peps" and bond_dim > 2
    return is_large and has_frustrated_triangles(state, lattice, model)


def order_is_complex(steps: list[Step], lattice: Lattice, model: Model) -> bool:
    """Whether an evolution needs complex tensors to point the spins along y, as the model wants."""
    if not (model.is_real and isinstance(steps[0], Evolution)):
        return False
    if is_invariant(model, "x", ANY_ANGLE) and is_invariant(model, "z", ANY_ANGLE):
        return False
    if lattice.site_count > _SAMPLE_SITES:
        lattice = Lattice(lattice.kind, [6] * len(lattice.size), "infinite")
    real, free = (mean_field_energy(lattice, model, real=real) for real in (True, False))
    return free < real - 1e-4 * model.energy_scale


def state_bond_dim(state: StateTable, steps: list[Step], loaded: State | None) -> int:
    if state.bond_dim is not None:
        return state.bond_dim
    if loaded is not None:
        return loaded.bond_dim
    first = next((step for step in steps if not isinstance(step, Measure)), None)
    if first is not None and first.bond_dim is not None:
        return int(np.ravel(first.bond_dim)[0])
    if first is not None or state.init == "random":
        raise JobError("state needs the key 'bond_dim'")
    return 1


def state_dtype(state: StateTable, steps: list[Step], model: Model, loaded: State | None) -> str:
    reason = None
    if loaded is not None and loaded.dtype.kind == "c":
        reason = "the stored state is complex"
    elif any(map(in_real_time, steps)):
        reason = "real time (dt) makes the state complex"
    elif not model.is_real and not all(isinstance(step, Measure) for step in steps):
        reason = "the Hamiltonian is complex"
    name = _dtype_name(state, loaded)
    if state.dtype is None:
        return complex_dtype(np.dtype(name)).name if reason else name
    if reason and not name.startswith("complex"):
        raise JobError(
            f"state.dtype is {name}, but {reason}; "
            f"use {complex_dtype(np.dtype(name)).name}, or leave dtype out"
        )
    return name


def _dtype_name(state: StateTable, loaded: State | None) -> str:
    if state.dtype is None:
        return "float64" if loaded is None else loaded.dtype.name
    try:
        name = resolve_dtype(state.dtype).name
    except DTypeError:
        name = ""
    if name not in _STATE_DTYPES:
        raise JobError(
            f"unknown value {state.dtype!r} for state.dtype{suggestion(state.dtype, _STATE_DTYPES)}"
        )
    return name


def filled_steps(steps: list[Step], bond_dim: int, model: Model) -> list[Step]:
    filled: list[Step] = []
    reached, taus = bond_dim, [scaled(tau, model) for tau in _FINAL_TAUS]
    for number, step in enumerate(steps):
        if not isinstance(step, Measure):
            # A step without a bond_dim of its own never undoes the growth of the one before.
            step = replace(step, bond_dim=step.bond_dim or max(reached, bond_dim))
            reached = int(np.ravel(step.bond_dim or 1)[-1])
        if isinstance(step, Evolution):
            if step.tau is None and step.dt is None:
                step = replace(step, tau=taus)
            sweeps = step.sweeps or _SWEEPS * (1 if step.tolerance is None else 100)
            step = replace(step, sweeps=sweeps)
            with error_context(f"step[{number}]"):
                if step.restarts and step.tau is None:
                    raise ValueError("restarts applies to imaginary time only")
                Schedule.of(step.tau, step.dt, sweeps, step.order, step.tolerance)
        elif isinstance(step, Thermal):
            step = replace(step, tau=step.tau or scaled(_THERMAL_TAU, model))
        filled.append(step)
    return filled


def scaled(tau: float, model: Model) -> float:
    return float(f"{tau / model.energy_scale:.2g}")
