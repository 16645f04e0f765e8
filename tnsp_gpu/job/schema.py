"""The tables and keys of a job. docs/jobs.md explains each. None means "choose for me"."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from tnsp_gpu.peps.measuring import DEFAULT_SWEEPS, DEFAULT_TOLERANCE

Count = Annotated[int, Meta(ge=1, le=10**9)]
Positive = Annotated[float, Meta(gt=0)]


class JobError(ValueError):
    """The job, or an option given with it, is wrong. Nothing has been run or written."""


class LatticeTable(Struct, frozen=True):
    kind: Literal["chain", "square", "triangular", "honeycomb", "kagome"]
    size: list[Count]
    boundary: str | list[str] = "open"


class Heisenberg(Struct, frozen=True, tag_field="name", tag="heisenberg"):
    J: float = 1.0
    delta: float = 1.0
    J2: float = 0.0
    h: float = 0.0
    spin: float = 0.5


class Ising(Struct, frozen=True, tag_field="name", tag="ising"):
    h: float
    J: float = 1.0


class TermTable(Struct, frozen=True):
    operators: list[str]
    coefficient: float | str = 1.0
    """Text, such as "0.5j", for a complex number."""
    range: Literal[1, 2] = 1


class Custom(Struct, frozen=True, tag_field="name", tag="custom"):
    term: list[TermTable]
    spin: float = 0.5


class StateTable(Struct, frozen=True):
    ansatz: Literal["peps", "pess"] | None = None
    bond_dim: Count | None = None
    dtype: str | None = None
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0
    init: Literal["product", "neel", "up", "random"] | None = None
    load: str | None = None


class SimpleUpdate(Struct, frozen=True, tag_field="method", tag="simple_update"):
    tau: Positive | list[Positive] | None = None
    dt: float | list[float] | None = None
    sweeps: Count | None = None
    tolerance: Positive | None = None
    order: Literal[1, 2] = 2
    bond_dim: Count | None = None


class Measure(Struct, frozen=True, tag_field="method", tag="measure"):
    contraction: Literal["auto", "exact", "boundary_mps", "ctmrg", "local"] = "auto"
    chi: Count | list[Count] | None = None
    sweeps: Count = DEFAULT_SWEEPS
    tolerance: Positive = DEFAULT_TOLERANCE
    distance: Annotated[int, Meta(ge=0, le=100_000)] = 0


Step = SimpleUpdate | Measure


class Job(Struct, frozen=True):
    lattice: LatticeTable
    model: Heisenberg | Ising | Custom
    state: StateTable = field(default_factory=StateTable)
    step: list[Step] | None = None
