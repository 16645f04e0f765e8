"""The stand-in's cupyx."""

from contextlib import contextmanager

from standin.solvers import error_state

__all__ = ["errstate"]


@contextmanager
def errstate(*, linalg=None):
    before = error_state.linalg
    error_state.linalg = linalg or before
    try:
        yield
    finally:
        error_state.linalg = before
