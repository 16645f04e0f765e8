"""Reductions. Without a prefix each gives a tensor of one element, and with one a Python number."""

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Self

from tnsp_gpu.classic.arithmetic import Calculable
from tnsp_gpu.classic.values import classic_dtype, converted
from tnsp_gpu.spelling import choose
from tnsp_gpu.tensor import LegError
from tnsp_gpu.tensor.dtypes import floating_dtype

Arguments = ParamSpec("Arguments")

_SELECTORS = ("max", "min", "maxa", "mina", "maxr", "minr", "maxi", "mini")
_PREFIX_TYPES = ("integer", "real", "double", "complex", "complex*16")  # i, s, d, c, z


def _prefixed(
    reduction: Callable[Concatenate[Any, Arguments], Calculable],
) -> list[Callable[Concatenate[Any, Arguments], Any]]:
    def typed(datatype: str) -> Callable[Concatenate[Any, Arguments], Any]:
        def method(self: Any, /, *given: Arguments.args, **named: Arguments.kwargs) -> Any:
            value = reduction(self, *given, **named)._scalar()
            return converted(value, classic_dtype(datatype)).item()

        method.__doc__ = f"`{reduction.__name__}` as a number, rounded to the type {datatype!r}."
        return method

    return [typed(datatype) for datatype in _PREFIX_TYPES]


class Reducible(Calculable):
    def max(self, selector: str = "max") -> Self:
        """The largest element; of complex data, the largest modulus.

        A selector is "max" or "min" and then "a" (modulus), "r" (real) or "i" (imaginary part).
        """
        selector, values = choose(selector, _SELECTORS, "selector"), self._visible()
        if part := selector[3:]:
            values = abs(values) if part == "a" else values.real if part == "r" else values.imag
        extreme = values.max if selector.startswith("max") else values.min
        return self._unnamed(extreme(range(values.ndim)))

    def min(self, selector: str = "min") -> Self:
        """The smallest element; of complex data, the smallest modulus."""
        return self.max(selector)

    def norm(self) -> Self:
        return self._unnamed(self._visible().norm(range(self.getRank())))

    def norm2(self) -> Self:
        """The square of the norm."""
        values = self._visible()
        floating = self._derived(values.astype(floating_dtype(values.dtype)))
        return self._unnamed(floating.x(floating)._scalar().real)

    def sum(self) -> Self:
        return self._unnamed(self._visible().sum(range(self.getRank())))

    def trace(self) -> Self:
        matrix = self._matrix("trace")
        if matrix.shape[0] != matrix.shape[1]:
            raise LegError(f"trace needs a square matrix, not {self._legs()}")
        return self._unnamed(matrix.trace({0: 1}))

    imax, smax, dmax, cmax, zmax = _prefixed(max)
    imin, smin, dmin, cmin, zmin = _prefixed(min)
    inorm, snorm, dnorm, cnorm, znorm = _prefixed(norm)
    inorm2, snorm2, dnorm2, cnorm2, znorm2 = _prefixed(norm2)
    isum, ssum, dsum, csum, zsum = _prefixed(sum)
    itrace, strace, dtrace, ctrace, ztrace = _prefixed(trace)
