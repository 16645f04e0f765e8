"""What a job means: its lattice, model and start, and its keys with every default filled in."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict, replace

from tnsp_gpu.api.loading import ANSATZ_CLASSES, load
from tnsp_gpu.api.measuring import line_bytes
from tnsp_gpu.backend import DType
from tnsp_gpu.job.input.schema import (
    Custom,
    Heisenberg,
    Ising,
    Job,
    JobError,
    Measure,
    Step,
    error_context,
)
from tnsp_gpu.job.problem import defaults
from tnsp_gpu.mps import LineState, PurifiedMPS
from tnsp_gpu.mps.state import why_lattice_unsupported
from tnsp_gpu.mps.support import KINDS, room_for_gates
from tnsp_gpu.networks import State
from tnsp_gpu.peps.environments.ctmrg import shape_with_symmetries
from tnsp_gpu.peps.pess import triangles
from tnsp_gpu.peps.shape import StateShape
from tnsp_gpu.peps.state import NetworkState
from tnsp_gpu.physics import Lattice, Model, Term, product_states
from tnsp_gpu.units import parse_seconds

LINE_ANSATZE = tuple(KINDS)


class StateSummary(NamedTuple):
    """What is known, before any work, of the state between two steps."""

    ansatz: str
    bond_dim: int
    sector: float | None = None
    is_loaded: bool = False
    """True while the tensors are those of the file."""
    is_sector_known: bool = True
    """If not, `sector` only stands for one that sampling will choose from the state."""
    by_columns: bool | None = None
    """The way of a loaded matrix product state, which need not be the narrowest."""

    def sampled(self, asked: float | None, lattice: Lattice, model: Model) -> "StateSummary":
        if asked is not None and not self.is_sector_known:
            raise ValueError(
                "an earlier step projects the state on its likeliest total Sz; "
                "give sector in that step instead"
            )
        if self.sector is not None or not model.conserves_sz:
            return self
        sector = lattice.site_count * model.spin % 1 if asked is None else asked
        return self._replace(sector=sector, is_sector_known=asked is not None)

    def grown(self, bond_dim: int) -> "StateSummary":
        return self._replace(bond_dim=bond_dim, is_loaded=False)


@dataclass(frozen=True)
class Problem:
    job: Job
    lattice: Lattice
    model: Model
    loaded: State | None
    interval: float | None
    """The seconds between checkpoints, if the job sets them."""
    has_automatic_dtype: bool
    has_automatic_steps: bool
    has_enlarged_cell: bool

    @property
    def steps(self) -> list[Step]:
        return self.job.step or []

    @property
    def dtype(self) -> DType:
        return np.dtype(self.job.state.dtype)

    @property
    def start(self) -> StateSummary:
        if (state := self.loaded) is not None:
            way = state._line.by_columns if isinstance(state, LineState) else None
            return StateSummary(state.ansatz, state.bond_dim, state.sector, True, by_columns=way)
        table = self.job.state
        return StateSummary(str(table.ansatz), table.bond_dim or 1 if table.init == "random" else 1)

    def shape(self, summary: StateSummary) -> StateShape:
        """Of a PEPS or PESS."""
        ansatz, bond_dim, sector, is_loaded, *_ = summary
        if is_loaded:
            return self._loaded_shape._replace(sector=sector)
        phys_dim = self.model.dimension
        return StateShape.uniform(ansatz, self.lattice, bond_dim, phys_dim, self.dtype, sector)

    @cached_property
    def _loaded_shape(self) -> StateShape:
        assert isinstance(self.loaded, NetworkState)
        return shape_with_symmetries(self.loaded.astype(self.dtype))

    def state_bytes(self, summary: StateSummary) -> int:
        if summary.ansatz in LINE_ANSATZE:
            return line_bytes(
                summary.ansatz, self.lattice, self.model, summary.bond_dim, self.dtype
            )
        return self.shape(summary).state_bytes

    @cached_property
    def best_product_state(self) -> product_states.Vectors:
        is_real, seed = self.dtype.kind == "f", self.job.state.seed
        vectors = product_states.best_product_state(
            self.lattice, self.model, real=is_real, seed=seed
        )
        return vectors if is_real else vectors.astype(complex)

    def product_state(self, vectors: product_states.Vectors, device: str) -> State:
        ansatz = ANSATZ_CLASSES[self.start.ansatz]
        return ansatz.product(self.lattice, vectors, dtype=self.dtype, device=device)

    def initial_state(self, device: str) -> State:
        table, lattice, model, dtype = self.job.state, self.lattice, self.model, self.dtype
        if self.loaded is not None:
            return self.loaded.astype(dtype).to(device)
        ansatz = ANSATZ_CLASSES[str(table.ansatz)]
        if issubclass(ansatz, PurifiedMPS):
            return ansatz.infinite_temperature(lattice, model.dimension, dtype=dtype, device=device)
        if table.init == "random":
            return ansatz.random(
                lattice,
                table.bond_dim or 1,
                phys_dim=model.dimension,
                dtype=dtype,
                device=device,
                seed=table.seed,
            )
        if table.init == "product":
            return self.product_state(self.best_product_state, device)
        ordered = product_states.neel if table.init == "neel" else product_states.polarised
        return self.product_state(ordered(lattice, model.spin), device)


def define(job: Job, folder: Path) -> Problem:
    """Check all that does not depend on the machine. Paths in the job start from `folder`."""
    with error_context("lattice"):
        lattice = Lattice(job.lattice.kind, job.lattice.size, job.lattice.boundary)
    with error_context("model"):
        model = _model(job.model)
        for distance in model.pair_operators:
            lattice._pair_count(distance)  # refuses a range that the lattice lacks

    state, loaded, asked = job.state, None, lattice
    if state.load is not None:
        if state.init is not None:
            raise JobError("state has both init and load; keep the one that you mean")
        path = (folder / Path(state.load).expanduser()).absolute()
        with error_context("state.load"):
            loaded = load(path)
            _require_match(loaded, job, lattice, model)
        state = replace(state, load=str(path), ansatz=loaded.ansatz)
    else:
        ansatz = state.ansatz or defaults.default_ansatz(lattice)
        state = replace(state, ansatz=ansatz, init=state.init or "product")
        if ansatz in LINE_ANSATZE and _evolves(job):
            lattice = room_for_gates(lattice, model)
        if lattice != asked:
            job = replace(job, lattice=replace(job.lattice, size=list(lattice.size)))
        with error_context("state.ansatz"):
            _require_suitable(ansatz, str(state.init), lattice)
        if state.init == "neel":
            with error_context("state.init"):
                asked.neel_pattern()

    given = job.step or defaults.default_steps(state, lattice, model, loaded)
    bond_dim = defaults.state_bond_dim(state, given, loaded)
    dtype = defaults.state_dtype(state, given, model, loaded)
    is_free = not job.step and state.dtype is None and loaded is None
    if is_free and defaults.order_is_complex(given, lattice, model):
        dtype = "complex128"
    state = replace(state, bond_dim=bond_dim, dtype=dtype)
    steps = defaults.filled_steps(given, bond_dim, model)
    with error_context("checkpoint.interval"):
        is_automatic = str(job.checkpoint.interval).lower() == "auto"
        interval = None if is_automatic else parse_seconds(job.checkpoint.interval)
    boundary = (
        lattice.boundary[0] if isinstance(job.lattice.boundary, str) else list(lattice.boundary)
    )
    filled = Job(replace(job.lattice, boundary=boundary), job.model, state, steps, job.checkpoint)
    automatic = job.state.dtype is None, not job.step, lattice != asked
    return Problem(filled, lattice, model, loaded, interval, *automatic)


def _evolves(job: Job) -> bool:
    return not job.step or not all(isinstance(step, Measure) for step in job.step)


def _require_suitable(ansatz: str, init: str, lattice: Lattice) -> None:
    if ansatz == "pess":
        triangles(lattice)
    if ansatz in LINE_ANSATZE and (reason := why_lattice_unsupported(ansatz, lattice)):
        raise ValueError(reason)
    if ansatz == PurifiedMPS.ansatz and init != "product":
        raise ValueError("a purified state starts at infinite temperature; leave init out")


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


def _require_match(state: State, job: Job, lattice: Lattice, model: Model) -> None:
    if state.lattice != lattice:
        raise ValueError(
            f"the stored state is on {state.lattice}, but the job is on {lattice}; "
            "change the lattice table to match, or load another state"
        )
    state._require_spin(model)
    if job.state.ansatz not in (None, state.ansatz):
        raise ValueError(
            f"the stored state is a {state.ansatz}; remove ansatz = {job.state.ansatz!r}"
        )
    if not _evolves(job) and (job.state.bond_dim or state.bond_dim) < state.bond_dim:
        raise ValueError(
            f"the stored state has bond_dim {state.bond_dim}, and no step truncates it to "
            f"{job.state.bond_dim}; remove state.bond_dim, or add a step that does"
        )
