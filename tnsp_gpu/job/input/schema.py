"""The tables and keys of a job. docs/jobs.md explains each. None means "choose for me"."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from tnsp_gpu.api.measuring import Contraction
from tnsp_gpu.mps.dmrg import driver
from tnsp_gpu.peps.measuring import DEFAULT_SWEEPS, DEFAULT_TOLERANCE
from tnsp_gpu.peps.sampling import gradient_plan, monte_carlo
from tnsp_gpu.tensor import DTypeError

Count = Annotated[int, Meta(ge=1, le=10**9)]
Positive = Annotated[float, Meta(gt=0)]


class JobError(ValueError):
    """The job, or an option given with it, is wrong. Nothing has been run or written."""


@contextmanager
def error_context(place: str) -> Iterator[None]:
    """Turn a lower layer's complaint into one about a place in the job."""
    try:
        yield
    except JobError:
        raise
    except (ValueError, DTypeError) as error:
        raise JobError(f"{place}: {error}") from None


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
    ansatz: Literal["peps", "pess", "mps", "periodic_mps", "purified_mps"] | None = None
    bond_dim: Count | None = None
    dtype: str | None = None
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0
    init: Literal["product", "neel", "up", "random"] | None = None
    load: str | None = None


class Evolution(Struct, frozen=True):
    tau: Positive | list[Positive] | None = None
    dt: float | list[float] | None = None
    sweeps: Count | None = None
    tolerance: Positive | None = None
    order: Literal[1, 2] = 2
    bond_dim: Count | None = None
    restarts: Annotated[int, Meta(ge=0, le=1000)] = 0


class SimpleUpdate(Evolution, frozen=True, tag_field="method", tag="simple_update"):
    pass


class Tebd(Evolution, frozen=True, tag_field="method", tag="tebd"):
    pass


class Thermal(Struct, frozen=True, tag_field="method", tag="thermal"):
    beta: Positive
    tau: Positive | None = None
    order: Literal[1, 2] = 2
    bond_dim: Count | None = None


class Dmrg(Struct, frozen=True, tag_field="method", tag="dmrg"):
    bond_dim: Count | list[Count] | None = None
    sweeps: Count = driver.DEFAULT_SWEEPS
    tolerance: Positive | None = None


class Gradient(Struct, frozen=True, tag_field="method", tag="gradient"):
    sweeps: Count = gradient_plan.DEFAULT_SWEEPS
    samples: Count = gradient_plan.DEFAULT_SAMPLES
    chi: Count | None = None
    rate: Positive | None = None
    optimizer: Literal["sr", "sign"] = "sr"
    bond_dim: Count | None = None
    sector: float | None = None


class Measure(Struct, frozen=True, tag_field="method", tag="measure"):
    contraction: Contraction = "auto"
    chi: Count | list[Count] | None = None
    sweeps: Count = DEFAULT_SWEEPS
    tolerance: Positive = DEFAULT_TOLERANCE
    distance: Annotated[int, Meta(ge=0, le=100_000)] = 0
    samples: Count = monte_carlo.DEFAULT_SAMPLES
    sector: float | None = None


Step = SimpleUpdate | Tebd | Thermal | Dmrg | Gradient | Measure


def method_of(step: Step) -> str:
    return str(step.__struct_config__.tag)


def in_real_time(step: Step) -> bool:
    return isinstance(step, Evolution) and step.dt is not None


def seeks_ground_state(step: Step) -> bool:
    return isinstance(step, Evolution | Dmrg | Gradient) and not in_real_time(step)


class CheckpointTable(Struct, frozen=True):
    interval: float | str = "auto"
    """Seconds, or text such as "10m"."""


class Job(Struct, frozen=True):
    lattice: LatticeTable
    model: Heisenberg | Ising | Custom
    state: StateTable = field(default_factory=StateTable)
    step: list[Step] | None = None
    checkpoint: CheckpointTable = field(default_factory=CheckpointTable)
