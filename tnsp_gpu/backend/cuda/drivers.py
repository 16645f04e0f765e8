"""Running cuSOLVER drivers until one is right.

cuSOLVER can return garbage with or without an error status, and reading the status costs as much
as reading anything else. So the result itself is checked, on the GPU, and one flag is fetched.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cupy
import numpy as np

from tnsp_gpu.backend.cuda.demotion import Case, Demotions
from tnsp_gpu.backend.cuda.matrices import largest
from tnsp_gpu.backend.cuda.memory import is_exhaustion
from tnsp_gpu.backend.cuda.notices import Notices, brief
from tnsp_gpu.backend.cuda.uploads import upload
from tnsp_gpu.backend.errors import NonFiniteError
from tnsp_gpu.backend.protocol import Array

Stacks = tuple[Array, ...]

# An old CuPy lacks some routines, and a library may be missing from the install. A workspace
# size that overflows 32 bits is a ValueError, as LinAlgError is, or an OverflowError.
_DRIVER_ERRORS = (RuntimeError, ValueError, OverflowError, ImportError, AttributeError)


class Driver(NamedTuple):
    name: str
    run: Callable[..., Stacks]


class Problem(NamedTuple):
    name: str
    is_solved: Callable[..., Array]
    """From the inputs and then the outputs, one flag for each matrix."""
    on_host: Callable[..., Stacks]
    diagnose: Callable[..., None] | None = None
    """From the flags and then the inputs. Raises if a matrix that failed has no solution."""


def one_by_one(routine: Callable[..., Stacks]) -> Callable[..., Stacks]:
    """A routine for one matrix as a routine for a stack."""

    def run(*stacks: Array) -> Stacks:
        results = [routine(*(stack[i] for stack in stacks)) for i in range(stacks[0].shape[0])]
        if len(results) == 1:
            return tuple(part[None] for part in results[0])
        return tuple(cupy.stack(parts) for parts in zip(*results, strict=True))

    return run


def normalised(matrices: Array) -> tuple[Array, Array, Array]:
    """Matrices whose largest element is 1, the scales taken out, and which were finite.

    The others become zero, since an iterative driver need not end on NaN.
    """
    scales = cupy.maximum(largest(matrices), float(np.finfo(matrices.dtype).tiny))
    finite = cupy.isfinite(scales)
    return cupy.where(finite[:, None, None], matrices / scales[:, None, None], 0), scales, finite


def all_true(flags: Array) -> bool:
    """This waits for the GPU."""
    return bool(cupy.all(flags).get())


def require_finite(flags: Array) -> None:
    if not all_true(flags):
        raise NonFiniteError


class DriverChain:
    """Tries drivers in turn on one GPU, and remembers which of them fail."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._demotions = Demotions()

    def solve(
        self, problem: Problem, drivers: Sequence[Driver], inputs: Stacks, finite: Array
    ) -> Stacks:
        """The first driver's outputs. Matrices that it fails on go to the next, then the host."""
        if not drivers:
            require_finite(finite)
            return tuple(map(upload, problem.on_host(*(stack.get() for stack in inputs))))
        driver, *others = drivers
        case, count = Case.of(problem.name, driver.name, inputs[0]), inputs[0].shape[0]
        if self._demotions.skips(case):
            return self.solve(problem, others, inputs, finite)

        outputs = solved = None
        try:
            outputs = tuple(driver.run(*inputs))
        except _DRIVER_ERRORS as error:
            if is_exhaustion(error):
                raise
            cause = brief(error)
        else:
            solved = problem.is_solved(*inputs, *outputs)
            if all_true(solved & finite):
                self._demotions.record(case, 0)
                return outputs
            cause = "its result is wrong"
        require_finite(finite)
        if problem.diagnose is not None:
            problem.diagnose(False if solved is None else solved, *inputs)

        if solved is not None:
            failed = upload(np.flatnonzero(~solved.get()))
            inputs = tuple(cupy.take(stack, failed, axis=0) for stack in inputs)
            finite = cupy.take(finite, failed, axis=0)
        repaired = self.solve(problem, others, inputs, finite)
        # Only now is it known that the driver was at fault, and not the matrix.
        matrices = f"{inputs[0].dtype} matrices of shape {inputs[0].shape[1:]}"
        self._notices.fell_back(
            f"{problem.name} fell back from {driver.name} to "
            + (others[0].name if others else "the host"),
            f"{cause}, on {matrices}",
        )
        if self._demotions.record(case, inputs[0].shape[0] / count):
            self._notices.fell_back(
                f"{problem.name} passes over {driver.name}",
                f"it keeps failing on {matrices}, so on such matrices it is seldom tried again",
            )
        if outputs is None:
            return repaired
        for output, part in zip(outputs, repaired, strict=True):
            output[failed] = part
        return outputs
