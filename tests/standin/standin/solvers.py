"""cuSOLVER's manner of failing: silently, unless `cupyx.errstate` says otherwise."""

import threading

import numpy as np

from standin import config, record_launch, record_synchronisation


class CUSOLVERError(RuntimeError):
    pass


class _ErrorState(threading.local):
    linalg = "ignore"


error_state = _ErrorState()


def run_driver(name, routine, *stacks, batches):
    """`routine` on host arrays, as the driver `name`. One that does not batch launches per matrix.

    An injected failure spoils the first output of the last matrix only.
    """
    first = stacks[0]
    if first.ndim < 2:
        raise np.linalg.LinAlgError("the array must be at least two-dimensional")
    if first.dtype.kind not in "fc":
        raise TypeError(f"the stand-in's solvers take floating data, not {first.dtype}")
    count = int(np.prod(first.shape[:-2]))
    record_launch(name, 1 if batches else count)
    mode = config.fail.get(name)
    if mode == "raise":
        raise CUSOLVERError("CUSOLVER_STATUS_INTERNAL_ERROR")
    if mode == "overflow":
        raise ValueError("Negative dimensions are not allowed")  # from allocating the workspace

    flat = [stack.reshape(count, *stack.shape[first.ndim - 2 :]) for stack in stacks]
    with np.errstate(all="ignore"):
        outputs, failed = _attempt(routine, flat)
    if mode is not None:
        outputs[0][-1] = {"nan": np.nan, "wrong": 1.25 * outputs[0][-1] + 0.125}[mode]
    if error_state.linalg == "raise":
        record_synchronisation(1)
        if failed or mode == "nan":
            raise np.linalg.LinAlgError(f"Error reported by {name} in cuSOLVER")
    if name != "potrf":  # CuPy gives the others' matrices as cuSOLVER wrote them, by columns
        outputs = [o.swapaxes(1, 2).copy().swapaxes(1, 2) if o.ndim == 3 else o for o in outputs]
    return [output.reshape(first.shape[:-2] + output.shape[1:]) for output in outputs]


def _attempt(routine, stacks):
    try:
        if all(np.isfinite(stack).all() for stack in stacks):
            return list(routine(*stacks)), False
    except np.linalg.LinAlgError:
        pass
    count, *shape = stacks[0].shape
    if count > 1:
        parts = [_attempt(routine, [s[i : i + 1] for s in stacks])[0] for i in range(count)]
        return [np.concatenate(outputs) for outputs in zip(*parts, strict=True)], True
    unit = np.eye(*shape, dtype=stacks[0].dtype)[None]
    outputs = routine(unit, *(np.zeros_like(stack) for stack in stacks[1:]))
    return [np.full_like(output, np.nan) for output in outputs], True
