"""What a job means: its lattice, model and start, and its keys with every default filled in."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from msgspec.structs import asdict, replace

from tnsp_gpu.job.loading import ANSATZ_CLASSES, load
from tnsp_gpu.job.schema import (
    Custom,
    Heisenberg,
    Ising,
    Job,
    JobError,
    Measure,
    SimpleUpdate,
    StateTable,
    Step,
)
from tnsp_gpu.peps.cost import StateShape
from tnsp_gpu.peps.ctmrg import shape_with_symmetries
from tnsp_gpu.peps.pess import triangles
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Lattice, Model, Term, product_states
from tnsp_gpu.physics.trotter import Schedule
from tnsp_gpu.spelling import suggestion
from tnsp_gpu.tensor import DTypeError
from tnsp_gpu.tensor.dtypes import complex_dtype, resolve_dtype

_STATE_DTYPES = ("float32", "float64", "complex64", "complex128")
_DEFAULT_SWEEPS = 100
# In units of the inverse of the model's energy scale.
_GROWTH_TAU = 0.1
_FINAL_TAUS = (0.1, 0.03, 0.01)
_SHORT_TAU, SHORT_TIME = 0.02, 1.2


@dataclass(frozen=True)
class Problem:
    job: Job
    lattice: Lattice
    model: Model
    loaded: NetworkState | None

    @property
    def steps(self) -> list[Step]:
        return self.job.step or []

    def shape(self, bond_dim: int) -> StateShape:
        state = self.job.state
        dtype = np.dtype(state.dtype)
        return StateShape.uniform(
            str(state.ansatz), self.lattice, bond_dim, self.model.dimension, dtype
        )

    def initial_shape(self) -> StateShape:
        if self.loaded is not None:
            return self._loaded_shape
        state = self.job.state
        return self.shape(state.bond_dim or 1 if state.init == "random" else 1)

    @cached_property
    def _loaded_shape(self) -> StateShape:
        assert self.loaded is not None
        return shape_with_symmetries(self.loaded.astype(np.dtype(self.job.state.dtype)))

    def initial_state(self, device: str) -> NetworkState:
        table, lattice, model = self.job.state, self.lattice, self.model
        dtype = np.dtype(table.dtype)
        if self.loaded is not None:
            return self.loaded.astype(dtype).to(device)
        ansatz = ANSATZ_CLASSES[str(table.ansatz)]
        if table.init == "random":
            return ansatz.random(
                lattice,
                table.bond_dim or 1,
                phys_dim=model.dimension,
                dtype=dtype,
                device=device,
                seed=table.seed,
            )
        if table.init == "neel":
            vectors = product_states.neel(lattice, model.spin)
        elif table.init == "up":
            vectors = product_states.polarised(lattice, model.spin)
        else:
            vectors = product_states.best_product_state(
                lattice, model, real=dtype.kind == "f", seed=table.seed
            )
        return ansatz.product(lattice, vectors, dtype=dtype, device=device)


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Turn a lower layer's complaint into one about a place in the job."""
    try:
        yield
    except JobError:
        raise
    except (ValueError, DTypeError) as error:
        raise JobError(f"{place}: {error}") from None


def define(job: Job, folder: Path) -> Problem:
    """Check all that does not depend on the machine. Paths in the job start from `folder`."""
    with blaming("lattice"):
        lattice = Lattice(job.lattice.kind, job.lattice.size, job.lattice.boundary)
    with blaming("model"):
        model = _model(job.model)
        for distance in model.pair_operators:
            lattice.pairs(distance)

    state, loaded = job.state, None
    if state.load is not None:
        if state.init is not None:
            raise JobError("state has both init and load; keep the one that you mean")
        path = (folder / Path(state.load).expanduser()).absolute()
        with blaming("state.load"):
            loaded = load(path)
            _require_match(loaded, job, lattice, model)
        state = replace(state, load=str(path), ansatz=loaded.ansatz)
    else:
        ansatz = state.ansatz or ("pess" if lattice.kind == "kagome" else "peps")
        state = replace(state, ansatz=ansatz, init=state.init or "product")
        if ansatz == "pess":
            with blaming("state.ansatz"):
                triangles(lattice)
        if state.init == "neel":
            with blaming("state.init"):
                lattice.neel_pattern()

    given = job.step or _default_steps(state, lattice, model, loaded)
    state = replace(
        state, bond_dim=_bond_dim(state, given, loaded), dtype=_dtype(state, given, model, loaded)
    )
    steps = _filled_steps(given, state.bond_dim or 1, model)
    boundary = (
        lattice.boundary[0] if isinstance(job.lattice.boundary, str) else list(lattice.boundary)
    )
    filled = Job(replace(job.lattice, boundary=boundary), job.model, state, steps)
    return Problem(filled, lattice, model, loaded)


def _model(table: Heisenberg | Ising | Custom) -> Model:
    if isinstance(table, Heisenberg):
        return Model.heisenberg(**asdict(table))
    if isinstance(table, Ising):
        return Model.ising(**asdict(table))
    terms = [
        Term(term.operators, _coefficient(term.coefficient), term.range) for term in table.term
    ]
    return Model(terms, table.spin)


def _coefficient(value: float | str) -> complex:
    if not isinstance(value, str):
        return value
    try:
        return complex("".join(value.lower().split()).replace("i", "j"))
    except ValueError:
        raise ValueError(
            f'a coefficient is a number, or text like "1+0.5j", not {value!r}'
        ) from None


def _require_match(state: NetworkState, job: Job, lattice: Lattice, model: Model) -> None:
    if state.lattice != lattice:
        raise ValueError(
            f"the stored state is on {state.lattice}, but the job is on {lattice}; "
            "change the lattice table to match, or load another state"
        )
    state.require_spin(model)
    if job.state.ansatz not in (None, state.ansatz):
        raise ValueError(
            f"the stored state is a {state.ansatz}; remove ansatz = {job.state.ansatz!r}"
        )
    evolves = not job.step or any(isinstance(step, SimpleUpdate) for step in job.step)
    if not evolves and (job.state.bond_dim or state.bond_dim) < state.bond_dim:
        raise ValueError(
            f"the stored state has bond_dim {state.bond_dim}, and no step truncates it to "
            f"{job.state.bond_dim}; remove state.bond_dim, or add a simple_update step"
        )


def _default_steps(
    state: StateTable, lattice: Lattice, model: Model, loaded: NetworkState | None
) -> list[Step]:
    """Bonds grow in stages: at full size from the start they can fill up with useless loops."""
    if state.bond_dim is None:
        if loaded is None:
            raise JobError("state needs the key 'bond_dim'")
        return [Measure()]
    if is_unstable(state, lattice, state.bond_dim) and state.init != "random":
        return [
            SimpleUpdate(tau=_scaled(_SHORT_TAU, model), sweeps=round(SHORT_TIME / _SHORT_TAU)),
            Measure(),
        ]
    steps: list[Step] = []
    size = 2 if loaded is None else loaded.bond_dim + 1
    while size < state.bond_dim and state.init != "random":
        steps.append(SimpleUpdate(tau=_scaled(_GROWTH_TAU, model), bond_dim=size))
        size += max(size // 3, 1)
    return [*steps, SimpleUpdate(), Measure()]


def is_unstable(state: StateTable, lattice: Lattice, bond_dim: int) -> bool:
    """Around a triangle of bonds, two routes lead to the same state, and the weights see one."""
    return state.ansatz == "peps" and lattice.kind in ("triangular", "kagome") and bond_dim > 2


def _bond_dim(state: StateTable, steps: list[Step], loaded: NetworkState | None) -> int:
    if state.bond_dim is not None:
        return state.bond_dim
    if loaded is not None:
        return loaded.bond_dim
    first = next((step for step in steps if isinstance(step, SimpleUpdate)), None)
    if first is not None and first.bond_dim is not None:
        return first.bond_dim
    if first is not None or state.init == "random":
        raise JobError("state needs the key 'bond_dim'")
    return 1


def _dtype(state: StateTable, steps: list[Step], model: Model, loaded: NetworkState | None) -> str:
    updates = [step for step in steps if isinstance(step, SimpleUpdate)]
    reason = None
    if loaded is not None and loaded.dtype.kind == "c":
        reason = "the stored state is complex"
    elif any(step.dt is not None for step in updates):
        reason = "real time (dt) makes the state complex"
    elif updates and not model.is_real:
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


def _filled_steps(steps: list[Step], bond_dim: int, model: Model) -> list[Step]:
    filled: list[Step] = []
    reached = bond_dim
    for number, step in enumerate(steps):
        if isinstance(step, SimpleUpdate):
            if step.tau is None and step.dt is None:
                step = replace(step, tau=[_scaled(tau, model) for tau in _FINAL_TAUS])
            # A step without a bond_dim of its own never undoes the growth of the one before.
            reached = step.bond_dim or max(reached, bond_dim)
            sweeps = step.sweeps or _DEFAULT_SWEEPS * (1 if step.tolerance is None else 100)
            step = replace(step, bond_dim=reached, sweeps=sweeps)
            with blaming(f"step[{number}]"):
                Schedule.of(step.tau, step.dt, sweeps, step.order, step.tolerance)
        filled.append(step)
    return filled


def _scaled(tau: float, model: Model) -> float:
    return float(f"{tau / model.energy_scale:.2g}")
