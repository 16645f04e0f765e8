from typing import Any

from numpy.typing import NDArray

def copy(
    source: NDArray[Any], target: NDArray[Any], threads: int, instruction_set: str | None = None, /
) -> None: ...
def householder_qr(
    matrices: NDArray[Any],
    q: NDArray[Any],
    r: NDArray[Any],
    threads: int,
    instruction_set: str | None = None,
    /,
) -> None: ...
def jacobi_svd(
    matrices: NDArray[Any],
    u: NDArray[Any],
    s: NDArray[Any],
    vh: NDArray[Any],
    threads: int,
    instruction_set: str | None = None,
    /,
) -> bool: ...
def orthonormalise(
    source: NDArray[Any], target: NDArray[Any], threads: int, instruction_set: str | None = None, /
) -> None: ...
def plan_contraction(
    batch: tuple[tuple[int, int, int], ...],
    rows: tuple[tuple[int, int, int], ...],
    inner: tuple[tuple[int, int, int], ...],
    columns: tuple[tuple[int, int, int], ...],
    type: str,
    instruction_set: str | None = None,
    /,
) -> object | None: ...
def contract(
    plan: object, left: NDArray[Any], right: NDArray[Any], result: NDArray[Any], threads: int, /
) -> bool: ...
def instruction_sets() -> tuple[str, ...]: ...
