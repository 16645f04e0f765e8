"""The original's functions that make tensors."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

from tnsp_gpu.classic.results import Results
from tnsp_gpu.classic.tensor import Tensor
from tnsp_gpu.classic.values import Datatype, checked_shape, drawn
from tnsp_gpu.physics import spin_operator
from tnsp_gpu.tensor import creation
from tnsp_gpu.tensor.legs import Legs
from tnsp_gpu.tensor.linalg import functions


def as_tensor(value: object) -> Tensor:
    return value if isinstance(value, Tensor) else Tensor(value)


def assign(target: Tensor, value: object) -> Tensor:
    """Fortran's `target = value`."""
    return target.assign(value)


def contract(
    A: Tensor, legs_A: Legs | Tensor, B: Tensor | None = None, legs_B: Legs | None = None
) -> Tensor:
    """Sum over legs paired in the order given; `contract(A, B)` sums over all shared names.

    The result has the remaining legs of A, then those of B.
    """
    if B is None and isinstance(legs_A, Tensor):
        return as_tensor(A)._paired(legs_A)
    if B is None or legs_B is None:
        raise TypeError("contract takes (A, legs, B, legs) or (A, B)")
    return as_tensor(A)._paired(legs_A, B, legs_B)


def generate(
    shape: int | Iterable[int],
    bounds: Any = None,
    datatype: Datatype | None = None,
    *,
    device: str | None = None,
) -> Tensor:
    """`(shape[, bounds][, datatype])`: uniform values, by default complex*16 from 0 to 1."""
    if isinstance(bounds, str) or not isinstance(bounds, Iterable | None):
        if datatype is not None:
            raise TypeError("generate takes the range before the data type")
        bounds, datatype = None, bounds
    blank = Tensor(device=device)
    return blank._unnamed(
        drawn(checked_shape(shape), bounds, blank._type_for(datatype), blank.device)
    )


def zeroTen(
    shape: int | Iterable[int] = 1, datatype: Datatype | None = None, *, device: str | None = None
) -> Tensor:
    result = Tensor(device=device)
    result.allocate(shape, datatype)
    return result


def eye(
    rows: object,
    columns: int | None = None,
    datatype: Datatype | None = None,
    *,
    device: str | None = None,
) -> Tensor:
    """`eye(m, n)` is the identity, in double by default. `eye(T)` has all of T on its diagonal."""
    if isinstance(rows, Integral):
        result = Tensor(device=device)
        result.eye(int(rows), columns, datatype)
        return result
    if columns is not None:
        raise TypeError("eye takes two sizes, or one tensor")
    source = Tensor(rows, datatype, device=device)
    return source._unnamed(creation.diagonal(source._flat()))


def pauli_matrix(*arguments: Any, device: str | None = None) -> Results:
    """`(X, Y, Z[, factor])` assigns the Pauli matrices times a factor; 0.5 gives spin operators.

    They are complex*16. With the factor alone, or nothing, they are only returned.
    """
    if len(arguments) < 2:
        arguments = (*(Tensor(device=device) for _ in "XYZ"), *arguments)
    targets, factor = arguments[:3], arguments[3] if len(arguments) == 4 else 1
    if len(arguments) not in (3, 4) or not all(isinstance(target, Tensor) for target in targets):
        raise TypeError("pauli_matrix takes three tensors, and then a factor or nothing")
    for target, name in zip(targets, "XYZ", strict=True):
        target.assign(
            Tensor(spin_operator(name), "complex*16", device=device or target.device) * factor
        )
    return Results(targets)


def expm(matrix: object) -> Tensor:
    """exp(+matrix), with the same names and fused legs."""
    tensor = as_tensor(matrix)
    return tensor._derived(functions.expm(tensor._matrix("expm"), 0))


def invTensor(matrix: object, threshold: float | None = None) -> Tensor:
    return as_tensor(matrix).invTensor(threshold)


def xx(A: object, B: object) -> Tensor:
    """`A.xx.B`: C(i,j,k,l) = A(i,k) B(j,l)."""
    return as_tensor(A).xx(B)
