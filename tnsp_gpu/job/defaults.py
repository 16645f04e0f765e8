"""The steps and values that a job leaves to us."""

import numpy as np
from msgspec.structs import replace

from tnsp_gpu.job.schema import (
    Dmrg,
    Evolution,
    JobError,
    Measure,
    SimpleUpdate,
    StateTable,
    Step,
    Tebd,
    Thermal,
    blaming,
)
from tnsp_gpu.networks import State
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.physics.trotter import Schedule
from tnsp_gpu.spelling import suggestion
from tnsp_gpu.tensor import DTypeError
from tnsp_gpu.tensor.dtypes import complex_dtype, resolve_dtype

_STATE_DTYPES = ("float32", "float64", "complex64", "complex128")
_SWEEPS = 100
_CHAIN_SWEEPS = 500  # a gapless chain cools slowly
# In units of the inverse of the model's energy scale.
_GROWTH_TAU, _THERMAL_TAU = 0.1, 0.05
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
    if state.ansatz not in ("peps", "pess"):
        return [Tebd(sweeps=_CHAIN_SWEEPS) if lattice.is_infinite else Dmrg(), Measure()]
    if is_unstable(state, lattice, state.bond_dim) and state.init != "random":
        return [
            SimpleUpdate(tau=_scaled(_SHORT_TAU, model), sweeps=round(SHORT_TIME / _SHORT_TAU)),
            Measure(),
        ]
    # Bonds grow in stages: at full size from the start they can fill up with useless loops.
    steps: list[Step] = []
    size = 2 if loaded is None else loaded.bond_dim + 1
    while size < state.bond_dim and state.init != "random":
        steps.append(SimpleUpdate(tau=_scaled(_GROWTH_TAU, model), bond_dim=size))
        size += max(size // 3, 1)
    return [*steps, SimpleUpdate(), Measure()]


def is_unstable(state: StateTable, lattice: Lattice, bond_dim: int) -> bool:
    """Around a triangle of bonds, two routes lead to the same state, and the weights see one."""
    return state.ansatz == "peps" and lattice.kind in ("triangular", "kagome") and bond_dim > 2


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
    elif any(isinstance(step, Evolution) and step.dt is not None for step in steps):
        reason = "real time (dt) makes the state complex"
    elif not model.is_real and not all(isinstance(step, Measure) for step in steps):
        reason = "the Hamiltonian is complex"
    if state.dtype is None:
        dtype = np.dtype(np.float64) if loaded is None else loaded.dtype
        return (complex_dtype(dtype) if reason else dtype).name
    try:
        name = resolve_dtype(state.dtype).name
    except DTypeError:
        name = ""
    if name not in _STATE_DTYPES:
        raise JobError(
            f"unknown value {state.dtype!r} for state.dtype{suggestion(state.dtype, _STATE_DTYPES)}"
        )
    if reason and not name.startswith("complex"):
        raise JobError(
            f"state.dtype is {name}, but {reason}; "
            f"use {complex_dtype(np.dtype(name)).name}, or leave dtype out"
        )
    return name


def filled_steps(steps: list[Step], bond_dim: int, model: Model) -> list[Step]:
    filled: list[Step] = []
    reached = bond_dim
    for number, step in enumerate(steps):
        if not isinstance(step, Measure):
            # A step without a bond_dim of its own never undoes the growth of the one before.
            step = replace(step, bond_dim=step.bond_dim or max(reached, bond_dim))
            reached = int(np.ravel(step.bond_dim or 1)[-1])
        if isinstance(step, Evolution):
            if step.tau is None and step.dt is None:
                step = replace(step, tau=[_scaled(tau, model) for tau in _FINAL_TAUS])
            sweeps = step.sweeps or _SWEEPS * (1 if step.tolerance is None else 100)
            step = replace(step, sweeps=sweeps)
            with blaming(f"step[{number}]"):
                Schedule.of(step.tau, step.dt, sweeps, step.order, step.tolerance)
        elif isinstance(step, Thermal):
            step = replace(step, tau=step.tau or _scaled(_THERMAL_TAU, model))
        filled.append(step)
    return filled


def _scaled(tau: float, model: Model) -> float:
    return float(f"{tau / model.energy_scale:.2g}")
