"""The real CuPy over a driver that computes nothing. README.md says what that shows."""

import sys

from null_driver.counts import Counts, measure, totals

__all__ = ["Counts", "install", "measure", "totals"]


def install(*, compile_kernels: bool = False) -> None:
    """Give this process one card for good. Call it once, before CuPy is imported."""
    if "cupy" in sys.modules:
        raise RuntimeError("CuPy is already bound to the real driver")

    from null_driver import answers, libraries, runtime

    libraries.intercept()
    runtime.intercept()
    runtime.intercept_algorithms()
    if not compile_kernels:
        runtime.skip_compilation()
    answers.supply()
